"""The lasso on a CPU matrix, by the compiled solver that the linear estimators use."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Tensor

from torch_splitting import _native
from torch_splitting.solvers._loop.driver import Step
from torch_splitting.solvers._loop.stopping import converged
from torch_splitting.solvers.linear_map import as_tensor, shaped_like

STEPS_AN_ITERATION = 25  # Newton steps between two reports; most solves end within the first
MOST_ITERATIONS = 8  # a solve that takes more is better left to ADMM or FISTA
LARGEST_NORM = 1e100  # of a column; sums of products then stay finite


class WorkingSet:
    """A solve in progress, with its point `x` in float64."""

    def __init__(self, A: Tensor, b: Tensor, l1: float, x0: Any) -> None:
        columns = A.shape[1]
        self._l1, self._dtype = l1, torch.promote_types(A.dtype, b.dtype)
        self.x = b.new_zeros(columns, dtype=torch.float64)
        if x0 is not None:
            self.x.copy_(shaped_like("x0", as_tensor("x0", x0), "x", self.x))
        if A.layout is torch.strided:
            matrix = [A.T]
        else:
            with warnings.catch_warnings(action="ignore"):  # torch calls its compressed tensors a beta
                A = A.to_sparse_csc()
            matrix = [A.values(), A.row_indices(), A.ccol_indices()]
        places, ones = torch.arange(columns + 1, device="cpu"), torch.ones_like(self.x)
        blocks = places, places[:-1], ones, ones  # each weight is one
        self._solver = _native.LinearSolver(
            matrix,
            b,
            torch.ones_like(b),
            self.x[:, None],
            blocks,
            squared=True,
            intercept=False,
            positive=False,
        )

    @classmethod
    def of(cls, A: Any, b: Any, l1: float, x0: Any) -> Self | None:
        """Return a solve, or None if the problem is not one for this solver."""
        if not (type(A) is Tensor and A.is_cpu and l1 > 0 and _native.LinearSolver.takes(len(A))):
            return None
        b = as_tensor("b", b).to_dense().cpu()
        if b.shape != A.shape[:1]:
            return None
        solve = cls(A, b, l1, x0)
        return solve if solve._solver.norms.max() < LARGEST_NORM else None

    def solution(self) -> Tensor:
        """Return a copy of the point, in the dtype of the data."""
        return self.x.to(self._dtype, copy=True)

    def steps(self, tol: float) -> Iterator[Step]:
        """Yield a step for every few of the solver's, until it converges or stalls."""
        for k in range(1, MOST_ITERATIONS + 1):
            objective, gap, steps = self._solver.solve(self._l1, 0, tol, STEPS_AN_ITERATION)
            if not math.isfinite(objective + gap):
                self.x.zero_()
                return
            gap /= objective or 1
            state = f"the relative duality gap is {gap:.1e}, and tol is {tol:g}"
            verdict = converged(k, state) if gap <= tol else None
            yield Step(self.solution(), {"objective": objective, "gap": gap}, state, verdict)
            if steps < STEPS_AN_ITERATION:
                return
