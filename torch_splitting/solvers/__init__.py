"""Whole-problem loops that return a result."""

from torch_splitting.solvers._progress import Iterate
from torch_splitting.solvers.linear_map import LinearMap
from torch_splitting.solvers.result import Result

__all__ = [
    "Iterate",
    "LinearMap",
    "Result",
]
