// What the functions that Python calls directly have in common.
#pragma once

#include <Python.h>

#include <cstdint>
#include <exception>

namespace splitting {

struct WithoutGil {
  PyThreadState* thread = PyEval_SaveThread();
  ~WithoutGil() { PyEval_RestoreThread(thread); }

  // Runs Python's signal handlers. Returns whether one has raised, as that of Ctrl-C does.
  bool has_signal() {
    PyEval_RestoreThread(thread);
    const bool raised = PyErr_Occurred() || PyErr_CheckSignals() != 0;
    thread = PyEval_SaveThread();
    return raised;
  }
};

// What `data_ptr()` returns.
struct Address {
  unsigned long long number;
  template <class T>
  operator T*() const {
    return reinterpret_cast<T*>(uintptr_t(number));
  }
};

template <class F>
PyObject* guarded(F&& f) {
  try {
    return f();
  } catch (const std::exception& error) {
    return PyErr_Format(PyExc_RuntimeError, "%s", error.what());
  }
}

extern PyMethodDef sparse_methods[], linear_methods[];

}  // namespace splitting
