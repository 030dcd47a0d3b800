"""Whole-problem loops that return a result."""

from torch_splitting.solvers._loop.driver import Iterate
from torch_splitting.solvers.admm import ADMMResult, admm
from torch_splitting.solvers.fista import fista, proximal_gradient
from torch_splitting.solvers.lasso import lasso
from torch_splitting.solvers.linear_map import LinearMap
from torch_splitting.solvers.result import Result
from torch_splitting.solvers.smooth import LeastSquares
from torch_splitting.solvers.split_feasibility import FeasibilityResult, split_feasibility
from torch_splitting.solvers.two_phase import TwoPhaseResult, two_phase, two_phase_budget

__all__ = [
    "ADMMResult",
    "FeasibilityResult",
    "Iterate",
    "LeastSquares",
    "LinearMap",
    "Result",
    "TwoPhaseResult",
    "admm",
    "fista",
    "lasso",
    "proximal_gradient",
    "split_feasibility",
    "two_phase",
    "two_phase_budget",
]
