"""The five step rules of the conditional gradient method, for the optimizer and the solver alike."""

import math
from collections.abc import Callable
from typing import Any

from torch_splitting._core import checks

STEP_RULES = ("classic", "harmonic", "constant", "armijo", "short")


def rule_step(rule: str, k: int, gap: float, curvature: float) -> float:
    """Return the λ of step k = 0, 1, ..., or for "armijo" the λ at which its search begins.

    Args:
        rule: One of `STEP_RULES`.
        k: How many steps came before.
        gap: ⟨x − s, ∇f(x)⟩, for the short step.
        curvature: L‖s − x‖², for the short step.
    """
    if rule == "classic":
        return 2 / (k + 2)
    if rule == "harmonic":
        return 1 / (k + 1)
    if rule == "short":
        return gap / max(gap, curvature) if gap > 0 else 0.0
    return 1.0


def backtrack(accepts: Callable[[float], bool], shrink: float, smallest: float) -> float:
    """Return the first of 1, shrink, shrink², ... that `accepts`, or 0 if none down to `smallest` does."""
    for m in range(1 + math.ceil(math.log(smallest, shrink))):
        if accepts(shrink**m):
            return shrink**m
    return 0.0


def check_armijo(shrink: Any, sufficient_decrease: Any) -> tuple[float, float]:
    """Return Armijo's β in (0, 1) and δ in (0, ½)."""
    beta, delta = checks.real("shrink", shrink), checks.real("sufficient_decrease", sufficient_decrease)
    if not 0 < beta < 1:
        raise ValueError(f"shrink must be in (0, 1), got {shrink!r}")
    if not 0 < delta < 0.5:
        raise ValueError(f"sufficient_decrease must be in (0, 0.5), got {sufficient_decrease!r}")
    return beta, delta
