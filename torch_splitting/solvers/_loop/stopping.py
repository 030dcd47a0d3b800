"""What the solvers share about stopping: the default tolerance, and the reasons for giving up."""

from contextlib import AbstractContextManager
from typing import NamedTuple

import torch
from torch import Tensor

from torch_splitting._core import checks


class Verdict(NamedTuple):
    """Why a solver stops: the fields of a `Result` that say so."""

    status: str
    message: str = ""


def tolerance(tol: float | None, like: Tensor) -> float:
    """Return the relative tolerance that was asked for, or one that the dtype can reach."""
    if tol is None:
        return 1e-7 if like.dtype == torch.float64 else 1e-4
    return checks.fraction("tol", tol)


def negligible(like: Tensor) -> float:
    """Return the share of a natural scale under which a quantity counts as zero.

    A relative test needs this where the thing that it is relative to vanishes at the solution.
    """
    return torch.finfo(like.dtype).eps ** (1 / 3)


def without_autograd(closed: bool) -> AbstractContextManager[object]:
    """Return the context to iterate in. Inference mode is quicker, where no user's code will run."""
    return torch.inference_mode() if closed else torch.no_grad()


def converged(iterations: int, state: str) -> Verdict:
    """Return the verdict for a run that has met its stopping rule."""
    return Verdict("converged", f"Converged in {iterations} iterations: {state}.")


def diverged(iterations: int, advice: str) -> Verdict:
    """Return the verdict for a run that left the finite numbers."""
    return Verdict("diverged", f"NaN or infinity appeared in iteration {iterations}: {advice}.")
