// A second way into the CPU step, straight from Python.
//
// The dispatcher and the stable ABI allocate twice for each tensor of a list, which for small tensors
// costs more than the step. Here tensors are read through DLPack's C exchange API, which allocates
// nothing. It is versioned apart from torch, and this file uses no other part of torch. Whatever is not
// plain and walkable is declined, and left to the operator.
#include "cpu/python.h"

#undef TORCH_TARGET_VERSION  // it would bar the header, for being in the ATen folder
#include <ATen/dlpack.h>

#include <memory>

#include "step.h"

namespace splitting {
namespace {

constexpr const char* kCapsule = "torch_splitting.Step";
DLPackDLTensorFromPyObjectNoSync describe = nullptr;
PyObject *tensor_type = nullptr, *parameter_type = nullptr, *grad_name = nullptr;
PyCFunction is_neg = nullptr;

// A step, and references that keep its tensors alive.
struct Bound {
  Step step;
  std::vector<PyObject*> held;
  ~Bound() {
    for (PyObject* object : held) Py_DECREF(object);
  }
};

Format format_of(DLDataType type) {
  if (type.code == kDLBfloat) return Format::kBFloat16;
  if (type.code != kDLFloat) return Format::kOther;
  return type.bits == 64 ? Format::kFloat64 : type.bits == 32 ? Format::kFloat32 : Format::kFloat16;
}

// A view may be negated lazily, as the imaginary part of a conjugate is, which DLPack does not show.
bool is_negated(PyObject* tensor) {
  PyObject* answer = is_neg(tensor, nullptr);
  const bool negated = answer != Py_False;
  Py_XDECREF(answer);
  return negated;
}

// Takes over a reference, which is null if the tensor was not found.
bool read_view(PyObject* tensor, Role role, size_t position, Bound& bound) {
  if (!tensor) return false;
  bound.held.push_back(tensor);
  PyObject* type = reinterpret_cast<PyObject*>(Py_TYPE(tensor));
  if (type != tensor_type && type != parameter_type) return false;  // a subclass may keep its values elsewhere
  DLTensor t;
  if (describe(tensor, &t) != 0 || t.device.device_type != kDLCPU || (t.ndim > 0 && !t.strides)) return false;
  void* data = t.data ? static_cast<char*>(t.data) + t.byte_offset : nullptr;
  bound.step.views[role][position] = {data, t.ndim, t.shape, t.strides, format_of(t.dtype), kDLCPU, 0};
  return role != kGrad || !is_negated(tensor);
}

// A tensor's hash is Python code. The state is usually in the parameters' order, so a cursor is quicker.
PyObject* state_of(PyObject* states, PyObject* param, Py_ssize_t* cursor) {
  for (PyObject *key, *state; cursor && PyDict_Next(states, cursor, &key, &state);) {
    if (key == param) return state;
  }
  return PyDict_GetItemWithError(states, param);
}

// The last of `keys` is that of the compensation, if the parameters have one.
bool read_tensors(PyObject* params, PyObject* states, PyObject* keys, bool compensated, PyObject* weights,
                  Bound& bound) {
  const size_t count = PyList_Size(params), kinds = PyTuple_Size(keys), weighted = PyList_Size(weights);
  if (count == 0 || kinds < compensated) return false;
  const size_t sizes[kRoles] = {count, count, count * (kinds - compensated), count * compensated, weighted};
  for (int role = 0; role < kRoles; ++role) bound.step.views[role].resize(sizes[role]);
  bound.held.reserve(count * (2 + kinds) + weighted);
  Py_ssize_t position = 0, *cursor = size_t(PyDict_Size(states)) <= 16 * count ? &position : nullptr;
  for (size_t t = 0; t < count; ++t) {
    PyObject* param = PyList_GetItem(params, t);
    if (!read_view(Py_XNewRef(param), kParam, t, bound)) return false;
    if (!read_view(PyObject_GetAttr(param, grad_name), kGrad, t, bound)) return false;
    PyObject* state = kinds ? state_of(states, param, cursor) : nullptr;
    for (size_t k = 0; k < kinds; ++k) {
      PyObject* tensor = Py_XNewRef(state ? PyDict_GetItemWithError(state, PyTuple_GetItem(keys, k)) : nullptr);
      const bool last = compensated && k + 1 == kinds;
      if (!read_view(tensor, last ? kCompensation : kState, last ? t : k * count + t, bound)) return false;
    }
  }
  for (size_t t = 0; t < weighted; ++t) {
    if (!read_view(Py_XNewRef(PyList_GetItem(weights, t)), kWeight, t, bound)) return false;
  }
  return true;
}

bool read_numbers(PyObject* tuple, std::vector<double>& numbers) {
  for (Py_ssize_t i = 0, size = PyTuple_Size(tuple); i < size; ++i) {
    numbers.push_back(PyFloat_AsDouble(PyTuple_GetItem(tuple, i)));
  }
  return !PyErr_Occurred();
}

bool read_step(PyObject* args, Bound& bound) {
  PyObject *params, *states, *keys, *weights, *numbers[3];
  const char *rule, *prox;
  int compensated;
  long long dim;
  if (!PyArg_ParseTuple(args, "O!O!O!pO!sOsOOL", &PyList_Type, &params, &PyDict_Type, &states, &PyTuple_Type, &keys,
                        &compensated, &PyList_Type, &weights, &rule, &numbers[0], &prox, &numbers[1], &numbers[2],
                        &dim)) {
    return false;
  }
  Step& step = bound.step;
  step.rule = rule, step.prox = prox, step.dim = dim;
  if (!read_tensors(params, states, keys, compensated, weights, bound) ||
      !read_numbers(numbers[0], step.rule_coefficients) || !read_numbers(numbers[1], step.prox_coefficients) ||
      !read_numbers(numbers[2], step.affine)) {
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

Bound* bound_in(PyObject* capsule) { return static_cast<Bound*>(PyCapsule_GetPointer(capsule, kCapsule)); }

PyObject* bind(PyObject*, PyObject* args) {
  return guarded([&] {
    auto bound = std::make_unique<Bound>();
    if (describe && read_step(args, *bound)) {
      return PyCapsule_New(bound.release(), kCapsule, [](PyObject* capsule) { delete bound_in(capsule); });
    }
    PyErr_Clear();
    return Py_NewRef(Py_None);
  });
}

PyObject* run(PyObject*, PyObject* capsule) {
  const Bound* bound = bound_in(capsule);
  return !bound ? nullptr : guarded([&] {
    {
      const WithoutGil released;
      launch_on_cpu(bound->step);
    }
    return Py_NewRef(Py_None);
  });
}

PyObject* attribute(PyObject* owner, const char* name) { return owner ? PyObject_GetAttrString(owner, name) : nullptr; }

// The function behind Tensor.is_neg. Calling it through Python would cost as much as reading the tensor.
PyCFunction find_is_neg() {
  PyObject *tensor = tensor_type ? PyObject_CallNoArgs(tensor_type) : nullptr, *method = attribute(tensor, "is_neg");
  const bool fits = method && PyCFunction_Check(method) && PyCFunction_GetFlags(method) == METH_NOARGS;
  const PyCFunction function = fits ? PyCFunction_GetFunction(method) : nullptr;
  Py_XDECREF(method);
  Py_XDECREF(tensor);
  return function;
}

// Leaves `describe` null, and so declines every step, if this torch lacks any part.
void find_exchange_api() {
  grad_name = PyUnicode_InternFromString("grad");
  PyObject *torch = grad_name ? PyImport_ImportModule("torch") : nullptr, *nn = attribute(torch, "nn");
  parameter_type = attribute(nn, "Parameter");
  tensor_type = attribute(parameter_type ? torch : nullptr, "Tensor");
  is_neg = find_is_neg();
  PyObject* capsule = attribute(is_neg ? tensor_type : nullptr, "__dlpack_c_exchange_api__");
  auto* api = static_cast<DLPackExchangeAPI*>(capsule ? PyCapsule_GetPointer(capsule, "dlpack_exchange_api") : nullptr);
  if (api && api->header.version.major == DLPACK_MAJOR_VERSION) describe = api->dltensor_from_py_object_no_sync;
  Py_XDECREF(capsule);
  Py_XDECREF(nn);
  Py_XDECREF(torch);
  PyErr_Clear();
}

PyMethodDef methods[] = {
    {"bind", bind, METH_VARARGS, "Look up and check the tensors of a step. Return a bound step, or None."},
    {"run", run, METH_O, "Run a bound step. Its tensors must still have the memory that they had."},
    {},
};
PyModuleDef module = {PyModuleDef_HEAD_INIT, "_kernels_cpu", nullptr, -1, methods};

}  // namespace
}  // namespace splitting

PyMODINIT_FUNC PyInit__kernels_cpu() {
  splitting::find_exchange_api();
  PyObject* module = PyModule_Create(&splitting::module);
  for (PyMethodDef* more : {splitting::sparse_methods, splitting::linear_methods}) {
    if (module && PyModule_AddFunctions(module, more) != 0) Py_CLEAR(module);
  }
  return module;
}
