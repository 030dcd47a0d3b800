"""Whole-problem loops that return a result."""

from torch_splitting.solvers.result import Result

__all__ = [
    "Result",
]
