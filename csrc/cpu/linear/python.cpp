// The linear solver, straight from Python. It keeps its state from one solve to the next, as a path needs.
//
// Arrays arrive as addresses. `_native.LinearSolver` is the only caller: it checks them, and keeps them alive.
#include "cpu/python.h"

#include <memory>

#include "cpu/linear/solver.h"
#include "view.h"

namespace splitting {
namespace {

using linear::Solver;
constexpr const char* kCapsule = "torch_splitting.LinearSolver";

Solver* solver_in(PyObject* capsule) { return static_cast<Solver*>(PyCapsule_GetPointer(capsule, kCapsule)); }

template <class T>
INLINED bool are_below(const T* numbers, int64_t count, T limit) {
  int outside = 0;
  for (int64_t i = 0; i < count; ++i) outside |= !(numbers[i] >= 0) | !(numbers[i] < limit);
  return !outside;
}

bool are_starts(const int64_t* starts, int64_t count, int64_t end, int64_t least) {
  for (int64_t i = 0; i < count; ++i) {
    if (starts[i] < 0 || starts[i] > end || starts[i + 1] < starts[i] + least) return false;
  }
  return starts[count] <= end;
}

void check(const linear::Data& data, const linear::Penalty& penalty, int64_t stored) {
  const linear::Matrix& matrix = data.matrix;
  const int64_t outputs = data.loss.outputs;
  if (matrix.height < 1 || matrix.height > INT32_MAX || outputs < 1 || (data.loss.squared && outputs > 1)) {
    refuse("the shape is out of range");
  }
  if (matrix.rows) {
    const bool has_starts = are_starts(matrix.starts, matrix.width, stored, 0);
    const bool has_rows = VECTORIZED(are_below(matrix.rows, stored, int32_t(matrix.height)));
    if (!has_starts || !has_rows) refuse("the matrix has a corrupt sparse index");
  }
  const int64_t weights = matrix.width * outputs;
  if (!are_starts(penalty.starts, penalty.blocks, weights, 1) ||
      !VECTORIZED(are_below(penalty.members, weights, weights))) {
    refuse("the blocks are out of range");
  }
  const double classes = double(std::max<int64_t>(outputs, 2));
  if (!data.loss.squared && !VECTORIZED(are_below(data.loss.targets, matrix.height, classes))) {
    refuse("a label is out of range");
  }
}

PyObject* start(PyObject*, PyObject* args) {
  long long height, width, outputs, blocks, stored;
  int squared, intercept, positive, sparse;
  Address values, rows, starts, targets, weights, block_starts, members, l1_factors, l2_factors, x, norms;
  if (!PyArg_ParseTuple(args, "(LLLLL)(pppp)(KKKKKKKKKKK)", &height, &width, &outputs, &blocks, &stored, &squared,
                        &intercept, &positive, &sparse, &values.number, &rows.number, &starts.number, &targets.number,
                        &weights.number, &block_starts.number, &members.number, &l1_factors.number, &l2_factors.number,
                        &x.number, &norms.number)) {
    return nullptr;
  }
  return guarded([&] {
    static const int32_t kNoRows[1] = {};  // an empty tensor has no address
    const int32_t* indices = sparse && !stored ? kNoRows : static_cast<const int32_t*>(rows);
    const linear::Loss loss{bool(squared), height, outputs, targets, weights};
    linear::Data data{{height, width, values, indices, starts}, loss, bool(intercept)};
    const linear::Penalty penalty{blocks, block_starts, members, l1_factors, l2_factors, bool(positive)};
    check(data, penalty, stored);
    auto solver = std::make_unique<Solver>(std::move(data), penalty, x);
    std::copy(solver->norms().begin(), solver->norms().end(), static_cast<double*>(norms));
    return PyCapsule_New(solver.release(), kCapsule, [](PyObject* capsule) { delete solver_in(capsule); });
  });
}

// Calls work(solver, interrupted) without the GIL, and returns its outcome as a tuple.
template <class Work>
PyObject* outcome_of(PyObject* capsule, const Work& work) {
  Solver* solver = solver_in(capsule);
  if (!solver) return nullptr;
  return guarded([&]() -> PyObject* {
    linear::Outcome outcome;
    {
      WithoutGil released;
      outcome = work(*solver, [&] { return released.has_signal(); });
    }
    if (PyErr_Occurred()) return nullptr;
    return Py_BuildValue("ddL", outcome.objective, outcome.gap, (long long)outcome.steps);
  });
}

PyObject* solve(PyObject*, PyObject* args) {
  PyObject* capsule;
  double l1, l2, tol;
  long long most_steps;
  int restart;
  if (!PyArg_ParseTuple(args, "OdddLp", &capsule, &l1, &l2, &tol, &most_steps, &restart)) return nullptr;
  return outcome_of(capsule, [&](Solver& solver, const Solver::Interrupted& interrupted) {
    if (restart) solver.restart();
    return solver.solve(l1, l2, tol, most_steps, interrupted);
  });
}

PyObject* polish(PyObject*, PyObject* args) {
  PyObject* capsule;
  long long steps;
  if (!PyArg_ParseTuple(args, "OL", &capsule, &steps)) return nullptr;
  return outcome_of(capsule, [&](Solver& solver, const Solver::Interrupted& interrupted) {
    return solver.polish(steps, interrupted);
  });
}

}  // namespace

PyMethodDef linear_methods[] = {
    {"start_linear", start, METH_VARARGS, "Return a solver for a linear model."},
    {"solve_linear", solve, METH_VARARGS, "Solve at some strengths of the penalty."},
    {"polish_linear", polish, METH_VARARGS, "Take some more steps after a solve."},
    {},
};

}  // namespace splitting
