// Sparse matrices, straight from Python: for one sample the dispatcher would cost as much as the product.
//
// The tensors arrive as addresses. `_native.SparseMatrix` is the only caller, and checks them.
#include "cpu/python.h"

#include <memory>

#include "cpu/sparse_linear.h"

namespace splitting {
namespace {

constexpr const char* kCapsule = "torch_splitting.SparseMatrix";

SparseMatrix* matrix_in(PyObject* capsule) {
  return static_cast<SparseMatrix*>(PyCapsule_GetPointer(capsule, kCapsule));
}

PyObject* pack(PyObject*, PyObject* args) {
  Address dense;
  long long rows, columns;
  if (!PyArg_ParseTuple(args, "KLL", &dense.number, &rows, &columns)) return nullptr;
  return guarded([&] {
    auto matrix = std::make_unique<SparseMatrix>(dense, rows, columns);
    return PyCapsule_New(matrix.release(), kCapsule, [](PyObject* capsule) { delete matrix_in(capsule); });
  });
}

PyObject* multiply(PyObject*, PyObject* args) {
  PyObject* capsule;
  Address x, bias, y;
  long long images, samples;
  int planar, level;
  if (!PyArg_ParseTuple(args, "OKKKLLpi", &capsule, &x.number, &bias.number, &y.number, &images, &samples, &planar,
                        &level))
    return nullptr;
  const SparseMatrix* matrix = matrix_in(capsule);
  return !matrix ? nullptr : guarded([&] {
    {
      const WithoutGil released;
      matrix->multiply(x, bias, y, images, samples, planar, level);
    }
    return Py_NewRef(Py_None);
  });
}

}  // namespace

PyMethodDef sparse_methods[] = {
    {"pack", pack, METH_VARARGS, "Return the sparse form of a dense float32 matrix."},
    {"multiply", multiply, METH_VARARGS, "Multiply samples by a sparse matrix."},
    {},
};

}  // namespace splitting
