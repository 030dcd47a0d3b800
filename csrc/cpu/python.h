// What the functions that Python calls directly have in common.
#pragma once

#include <Python.h>

#include <exception>

namespace splitting {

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

extern PyMethodDef sparse_methods[];

}  // namespace splitting
