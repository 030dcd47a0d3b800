// A second way into the CPU step, straight from Python.
//
// The dispatcher and the stable ABI allocate twice for each tensor of a list, which for small tensors
// costs more than the step. Here tensors are read through DLPack's C exchange API, which allocates
// nothing. It is versioned apart from torch, and this file uses no other part of torch. Whatever is not
// plain and walkable is declined, and left to the operator.
#include <Python.h>

#undef TORCH_TARGET_VERSION  // it would bar the header, for being in the ATen folder
#include <ATen/dlpack.h>

#include <memory>

#include "step.h"

namespace splitting {
namespace {

constexpr const char* kCapsule = "torch_splitting.Step";
DLPackDLTensorFromPyObjectNoSync describe = nullptr;
PyObject *tensor_type = nullptr, *parameter_type = nullptr, *is_neg = nullptr;

Format format_of(DLDataType type) {
  if (type.code == kDLBfloat) return Format::kBFloat16;
  if (type.code != kDLFloat) return Format::kOther;
  return type.bits == 64 ? Format::kFloat64 : type.bits == 32 ? Format::kFloat32 : Format::kFloat16;
}

// A view may be negated lazily, as the imaginary part of a conjugate is, which DLPack does not show.
bool is_negated(PyObject* tensor) {
  PyObject* answer = PyObject_CallFunctionObjArgs(is_neg, tensor, nullptr);
  const bool negated = answer != Py_False;
  Py_XDECREF(answer);
  return negated;
}

bool read_views(PyObject* list, Role role, std::vector<View>& views) {
  views.reserve(PyList_Size(list));
  for (Py_ssize_t i = 0, size = PyList_Size(list); i < size; ++i) {
    PyObject *item = PyList_GetItem(list, i), *type = reinterpret_cast<PyObject*>(Py_TYPE(item));
    DLTensor t;
    if (type != tensor_type && type != parameter_type) return false;  // a subclass may keep its values elsewhere
    if (describe(item, &t) != 0 || t.device.device_type != kDLCPU || (t.ndim > 0 && !t.strides)) return false;
    if (role <= kGrad && is_negated(item)) return false;  // the other tensors are the library's own
    void* data = t.data ? static_cast<char*>(t.data) + t.byte_offset : nullptr;
    views.push_back({data, t.ndim, t.shape, t.strides, format_of(t.dtype), kDLCPU, 0});
  }
  return true;
}

bool read_numbers(PyObject* tuple, std::vector<double>& numbers) {
  for (Py_ssize_t i = 0, size = PyTuple_Size(tuple); i < size; ++i) {
    numbers.push_back(PyFloat_AsDouble(PyTuple_GetItem(tuple, i)));
  }
  return !PyErr_Occurred();
}

bool read_step(PyObject* args, Step& step) {
  PyObject *lists[kRoles], *numbers[3];
  const char *rule, *prox;
  long long dim;
  if (!PyArg_ParseTuple(args, "O!O!O!O!O!sOsOOL", &PyList_Type, &lists[0], &PyList_Type, &lists[1],
                        &PyList_Type, &lists[2], &PyList_Type, &lists[3], &PyList_Type, &lists[4], &rule,
                        &numbers[0], &prox, &numbers[1], &numbers[2], &dim)) {
    return false;
  }
  step.rule = rule, step.prox = prox, step.dim = dim;
  for (int role = 0; role < kRoles; ++role) {
    if (!read_views(lists[role], Role(role), step.views[role])) return false;
  }
  if (step.count() == 0 || !read_numbers(numbers[0], step.rule_coefficients) ||
      !read_numbers(numbers[1], step.prox_coefficients) || !read_numbers(numbers[2], step.affine)) {
    return false;
  }
  try {
    check(step);
  } catch (const std::runtime_error&) {
    return false;
  }
  for (size_t t = 0; t < step.count(); ++t) {
    if (!step.is_walkable(t)) return false;
  }
  return true;
}

struct WithoutGil {
  PyThreadState* thread = PyEval_SaveThread();
  ~WithoutGil() { PyEval_RestoreThread(thread); }
};

template <class F>
PyObject* guarded(F&& f) {
  try {
    return f();
  } catch (const std::exception& error) {
    return PyErr_Format(PyExc_RuntimeError, "%s", error.what());
  }
}

Step* step_in(PyObject* capsule) { return static_cast<Step*>(PyCapsule_GetPointer(capsule, kCapsule)); }

PyObject* bind(PyObject*, PyObject* args) {
  return guarded([&] {
    auto step = std::make_unique<Step>();
    if (describe && read_step(args, *step)) {
      return PyCapsule_New(step.release(), kCapsule, [](PyObject* capsule) { delete step_in(capsule); });
    }
    PyErr_Clear();
    return Py_NewRef(Py_None);
  });
}

PyObject* run(PyObject*, PyObject* capsule) {
  const Step* step = step_in(capsule);
  return !step ? nullptr : guarded([&] {
    {
      const WithoutGil released;
      launch_on_cpu(*step);
    }
    return Py_NewRef(Py_None);
  });
}

PyObject* attribute(PyObject* owner, const char* name) { return owner ? PyObject_GetAttrString(owner, name) : nullptr; }

void find_exchange_api() {
  PyObject *torch = PyImport_ImportModule("torch"), *nn = attribute(torch, "nn");
  parameter_type = attribute(nn, "Parameter");
  tensor_type = attribute(parameter_type ? torch : nullptr, "Tensor");
  is_neg = attribute(tensor_type, "is_neg");
  PyObject* capsule = attribute(is_neg ? tensor_type : nullptr, "__dlpack_c_exchange_api__");
  auto* api = static_cast<DLPackExchangeAPI*>(capsule ? PyCapsule_GetPointer(capsule, "dlpack_exchange_api") : nullptr);
  if (api && api->header.version.major == DLPACK_MAJOR_VERSION) describe = api->dltensor_from_py_object_no_sync;
  Py_XDECREF(capsule);
  Py_XDECREF(nn);
  Py_XDECREF(torch);
  PyErr_Clear();
}

PyMethodDef methods[] = {
    {"bind", bind, METH_VARARGS, "Check the arguments of the step operator. Return a bound step, or None."},
    {"run", run, METH_O, "Run a bound step. Its tensors must be alive, with the memory that they had."},
    {},
};
PyModuleDef module = {PyModuleDef_HEAD_INIT, "_kernels_cpu", nullptr, -1, methods};

}  // namespace
}  // namespace splitting

PyMODINIT_FUNC PyInit__kernels_cpu() {
  splitting::find_exchange_api();
  return PyModule_Create(&splitting::module);
}
