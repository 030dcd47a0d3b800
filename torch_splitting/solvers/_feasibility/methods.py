"""The four methods of `split_feasibility`. Each refuses what it cannot solve, then yields its iterates.

A method ends when it can make no more progress. The caller decides what that means.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_splitting.optim.step_rules import backtrack, rule_step
from torch_splitting.solvers._feasibility.proximity import Evaluation, Proximity, inner, total_weight

# A point is stationary when, to first order, no move within the held set lowers p by this share.
STATIONARY = 1e-4


@dataclass(frozen=True)
class Steps:
    """The arguments of `split_feasibility` that choose a step."""

    rule: str
    size: float | None
    lipschitz: float | None
    shrink: float
    sufficient_decrease: float

    def search(
        self, point: Evaluation, trial: Callable[[float], Evaluation], promise: Callable[[float], float]
    ) -> float:
        """Return the first step that lowers p by a sufficient share of its promise, or 0."""

        def accepts(step: float) -> bool:
            return point.value - trial(step).value > self.sufficient_decrease * promise(step)

        return backtrack(accepts, self.shrink, torch.finfo(point.x.dtype).eps ** 2)


Iterates = Iterator[tuple[Evaluation, dict[str, float]]]


def oracle_move(problem: Proximity, point: Evaluation) -> tuple[Tensor, Tensor, float]:
    """Return the oracle's point s, the direction s − x, and the gap ⟨x − s, ∇p(x)⟩."""
    assert problem.held is not None
    vertex = problem.held.lmo(point.gradient.clone())
    direction = vertex - point.x
    return vertex, direction, -inner(direction, point.gradient)


def conditional_gradient(problem: Proximity, start: Evaluation, steps: Steps) -> Iterates:
    """Move towards the point of the held set that minimises the linearised p."""
    if problem.held is None or not problem.held.bounded:
        got = ", ".join(repr(region) for region, _ in problem.C) or "no set"
        raise ValueError(
            f"method='conditional_gradient' needs a bounded convex set in C, for its linear oracle, got "
            f"{got}: add or relax to such a set (L1Ball for TopK), or use method='projected_gradient'"
        )
    lipschitz = steps.lipschitz or 1.0
    if steps.rule == "short" and steps.lipschitz is None and problem.linear is not None:
        lipschitz = problem.lipschitz(start.x)

    def iterates(point: Evaluation, inside: bool) -> Iterates:
        for k in itertools.count():
            vertex, direction, gap = oracle_move(problem, point)
            if not inside:  # any shorter step would stay outside, where the gap means nothing
                point, inside = problem.at(vertex, inside=True), True
                yield point, {"gap": gap, "step": 1.0}
                continue
            if gap <= STATIONARY * point.value:
                return
            line = problem.along(point, direction, inside=True)
            if steps.rule == "armijo":
                step = steps.search(point, line, gap.__mul__)
            else:
                step = steps.size or rule_step(steps.rule, k, gap, lipschitz * inner(direction, direction))
            if step == 0:
                return
            point = line(step)
            yield point, {"gap": gap, "step": step}

    return iterates(start, problem.held.contains(start.x))


def projected_gradient(problem: Proximity, start: Evaluation, steps: Steps) -> Iterates:
    """Step along −∇p and project onto the held set, backtracking from the Barzilai-Borwein step."""
    if steps.size is not None:
        return _fixed_steps(problem, start, steps.size)

    def search(point: Evaluation, first: float) -> tuple[Evaluation, float]:
        trial = functools.lru_cache(maxsize=1)(lambda share: _descend(problem, point, share * first))
        share = steps.search(point, trial, lambda share: -inner(trial(share).x - point.x, point.gradient))
        return trial(share), share * first

    def iterates(point: Evaluation) -> Iterates:
        if problem.held is not None and not problem.held.contains(point.x):
            point = problem.at(problem.held.project(point.x.clone()), inside=True)
            yield point, {"step": 0.0}
        spectral = 0.0
        while (slope := inner(point.gradient, point.gradient)) > 0:
            polyak = 2 * point.value / slope
            following, step = search(point, spectral or polyak)
            if step == 0 and spectral:  # a long step may still jump to another part of a nonconvex set
                following, step = search(point, 16 * max(polyak, spectral))
            if step == 0:
                return
            yield following, {"step": step}
            move = following.x - point.x
            curvature = inner(move, following.gradient - point.gradient)
            point, spectral = following, inner(move, move) / curvature if curvature > 0 else 2 * step

    return iterates(start)


def cq(problem: Proximity, start: Evaluation, steps: Steps) -> Iterates:
    """Byrne's method: projected gradient on a convex p, with a constant step below 2/L."""
    if problem.linear is None:
        raise ValueError(
            "method='cq' needs a linear map, as a matrix or a LinearMap, and F is a function or a module: "
            "use method='projected_gradient'"
        )
    for region, _ in problem.C + problem.Q:
        if not region.convex:
            raise ValueError(
                f"method='cq' needs convex sets, and {region!r} is not known to be one: "
                "use method='projected_gradient'"
            )
    lipschitz = steps.lipschitz or problem.lipschitz(start.x) or 1.0
    if steps.size is not None and steps.size * lipschitz >= 2:
        raise ValueError(f"step must be below 2/L = {2 / lipschitz:.6g} for method='cq', got {steps.size!r}")
    return _fixed_steps(problem, start, steps.size or 1.8 / lipschitz)


def majorize_minimize(problem: Proximity, start: Evaluation, steps: Steps) -> Iterates:
    """Take a Gauss-Newton step on the majorizer of p that fixes every projection, with backtracking.

    The step d minimises v‖d + a‖² + w‖Jd + b‖², for the total weights v, w and the mean residuals a, b.
    An SVD of J solves that where vI + wJᵀJ is too ill-conditioned to factor, as it is far from the sets.
    """
    v, w = total_weight(problem.C), total_weight(problem.Q)

    def factor(point: Evaluation) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        jacobian = problem.jacobian(point).to(point.x.dtype).nan_to_num(0.0)
        left, values, right = torch.linalg.svd(jacobian, full_matrices=False)
        negligible = values <= values[0] * torch.finfo(values.dtype).eps * min(jacobian.shape)
        return jacobian, left, torch.where(negligible, 0, 1 / (values + v / (w * values))), right

    def iterates(point: Evaluation) -> Iterates:
        fixed = None if problem.linear is None else factor(point)
        while True:
            jacobian, left, gains, right = fixed or factor(point)
            a, b = point.pulls[0].flatten() / (v or 1), point.pulls[1].flatten().to(jacobian) / w
            direction = (-a - (gains * ((b - jacobian @ a) @ left)) @ right).view(point.x.shape)
            line = problem.along(point, direction, inside=False)
            step = steps.search(point, line, abs(inner(direction, point.gradient)).__mul__)
            if step == 0:
                return
            point = line(step)
            yield point, {"step": step}

    return iterates(start)


def _descend(problem: Proximity, point: Evaluation, step: float) -> Evaluation:
    x = point.x - step * point.gradient
    return problem.at(x if problem.held is None else problem.held.project(x), inside=True)


def _fixed_steps(problem: Proximity, start: Evaluation, step: float) -> Iterates:
    point = _descend(problem, problem.at(start.x, inside=True), step)
    while True:
        yield point, {"step": step}
        previous, point = point, _descend(problem, point, step)
        rounding = 16 * torch.finfo(point.x.dtype).eps * math.sqrt(inner(point.x, point.x))
        if point.value >= previous.value and torch.dist(point.x, previous.x) <= rounding < math.inf:
            return


METHODS = {
    "conditional_gradient": conditional_gradient,
    "projected_gradient": projected_gradient,
    "majorize_minimize": majorize_minimize,
    "cq": cq,
}
