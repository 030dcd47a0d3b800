"""Whole-problem loops that return a result."""

from torch_splitting.solvers._progress import Iterate
from torch_splitting.solvers.linear_map import LinearMap
from torch_splitting.solvers.result import Result
from torch_splitting.solvers.split_feasibility import FeasibilityResult, split_feasibility
from torch_splitting.solvers.two_phase import TwoPhaseResult, two_phase, two_phase_budget

__all__ = [
    "FeasibilityResult",
    "Iterate",
    "LinearMap",
    "Result",
    "TwoPhaseResult",
    "split_feasibility",
    "two_phase",
    "two_phase_budget",
]
