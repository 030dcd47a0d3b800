"""Split feasibility: find x in C with F(x) in Q."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_splitting._core import checks
from torch_splitting._core.tensorboard import LogDir
from torch_splitting.optim.step_rules import STEP_RULES, check_armijo
from torch_splitting.solvers._feasibility.methods import METHODS, STATIONARY, Steps, oracle_move
from torch_splitting.solvers._feasibility.proximity import Evaluation, Proximity, Sets, inner
from torch_splitting.solvers._loop.driver import Callback, Driver, Method, Step
from torch_splitting.solvers._loop.stopping import Verdict
from torch_splitting.solvers.linear_map import as_tensor
from torch_splitting.solvers.result import Result


@dataclass(frozen=True, eq=False)
class FeasibilityResult(Result):
    """A `Result` with the distances that decide it.

    Attributes:
        distances: From x to each set of C, then from F(x) to each set of Q.
    """

    distances: tuple[float, ...]


@torch.inference_mode(False)
@torch.no_grad()
def split_feasibility(
    F: Any,
    x0: Tensor,
    C: Sets,
    Q: Sets,
    *,
    method: str = "conditional_gradient",
    step_rule: str | None = None,
    step: float | None = None,
    lipschitz: float | None = None,
    shrink: float = 0.5,
    sufficient_decrease: float = 0.1,
    tol: float | None = None,
    max_iter: int = 1000,
    callback: Callback | None = None,
    progress: bool = False,
    log_dir: LogDir | None = None,
    tensorboard: LogDir | None = None,
) -> FeasibilityResult:
    """Find x in every set of C with F(x) in every set of Q.

    It minimises p(x) = ½ Σ v_i dist²(x, C_i) + ½ Σ w_j dist²(F(x), Q_j). One set of C is *held*: the first
    bounded one, or else the first. Every method but majorize-minimize keeps its iterates inside that set.

        conditional_gradient   x⁺ = x + λ(s − x), with s the held set's `lmo` of ∇p(x)
        projected_gradient     x⁺ = P(x − γ∇p(x)), with P its projection and γ from a line search
        cq                     the same for a linear F and convex sets, with a constant γ < 2/L
        majorize_minimize      x⁺ = x − λ(Σv·I + Σw·JᵀJ)⁻¹∇p(x), the only one to form the Jacobian J

    Args:
        F: A dense or sparse matrix, a `LinearMap`, a SciPy operator, or any function or module of one
            tensor that autograd can differentiate.
        x0: The start, of any shape, inside C or not. It gives the dtype and the device.
        C: A set, a list of sets or of (set, weight) pairs, or None for the whole space.
        Q: Likewise, for F(x).
        method: One of the four above.
        step_rule: For conditional gradient: "armijo", "classic" for 2/(k + 2), "harmonic" for 1/(k + 1),
            "constant", or "short" for min(1, gap/(L‖s − x‖²)). By default "armijo", or "constant" if there
            is a `step`.
        step: The constant λ in (0, 1] or γ. By default CQ takes 1.8/L.
        lipschitz: L, for the short step and CQ. By default it is computed for a linear F, and else 1.
        shrink: The factor by which a line search shortens a step that it rejects.
        sufficient_decrease: The share of the first-order decrease that a line search asks for.
        tol: The largest distance to a set that counts as feasible: by default 1e-6, or 1e-4 in float32.
        max_iter: The iteration limit.
        callback: Called with an `Iterate` after each iteration. It stops the solver by returning True.
        progress: Whether to show a progress bar.
        log_dir: A folder or a `SummaryWriter`, to log the history to TensorBoard.
        tensorboard: The older spelling of `log_dir`.

    Returns:
        A result that is `converged` only if every distance is within `tol`. Otherwise its status is
        "infeasible" (proved, which takes a linear F, convex sets and a bounded one in C),
        "locally_infeasible" (p is stationary but not 0), "stalled" (at the rounding of the dtype),
        "diverged", "callback" or "max_iter".

    Reference:
        Yu and Wang, 2020, doi:10.12677/aam.2020.99192.

    Examples:
        >>> from torch_splitting import Box, L2Ball
        >>> A = torch.tensor([[1.0, 1.0], [1.0, -1.0]])
        >>> split_feasibility(A, torch.zeros(2), L2Ball(1.0), Box(0.5, 2.0)).status
        'converged'
        >>> split_feasibility(A, torch.zeros(2), L2Ball(1.0), Box(1.5, 2.0)).status
        'infeasible'
    """
    method = checks.choice("method", method, METHODS)
    steps = _steps(method, step_rule, step, lipschitz, shrink, sufficient_decrease)
    max_iter = checks.integer("max_iter", max_iter, minimum=0)
    x0 = as_tensor("x0", x0).to_dense().clone()
    tol = (1e-6 if x0.dtype is torch.float64 else 1e-4) if tol is None else checks.nonnegative("tol", tol)
    problem = Proximity(F, x0, C, Q)
    point = problem.at(x0)
    iterates = METHODS[method](problem, point, steps)
    driver = Driver("split_feasibility", callback, progress, log_dir, tensorboard)

    def judged() -> Method:
        nonlocal point
        if point.violation <= tol or not max_iter:
            return Verdict("converged" if point.violation <= tol else "max_iter")
        for k, (following, values) in enumerate(iterates, 1):
            if not math.isfinite(following.value):
                return Verdict("diverged")
            point = following
            # An iterate leaves out the held set and may carry a running F(x), so success is checked afresh.
            feasible = point.violation <= tol and problem.at(point.x).violation <= tol
            values = {"objective": point.value, "violation": point.violation} | values
            yield Step(point.x, values, verdict=Verdict("converged") if feasible else None)
            if k % 10 == 0 and _gap(problem, point) <= STATIONARY * point.value:
                return Verdict("stationary")
        return Verdict("stationary" if point.gradient.isfinite().all() else "diverged")

    reason = driver.run(judged(), max_iter).status
    point = problem.at(point.x)
    outcome = driver.outcome(Verdict(*_verdict(problem, point, reason)))
    return FeasibilityResult(point.x, *outcome, tuple(point.distances))


def _steps(method: str, rule: Any, step: Any, lipschitz: Any, shrink: Any, decrease: Any) -> Steps:
    size = None if step is None else checks.positive("step", step)
    if rule is not None and method != "conditional_gradient":
        raise ValueError(f"step_rule={rule!r} is for method='conditional_gradient', not {method!r}")
    if size is not None and method == "majorize_minimize":
        raise ValueError(f"method='majorize_minimize' searches for its step, got step={step!r}")
    default = "armijo" if size is None else "constant"
    rule = checks.choice("step_rule", default if rule is None else rule, STEP_RULES)
    if (rule == "constant") != (size is not None):
        raise ValueError(f"step and step_rule='constant' go together, got step={step!r}, step_rule={rule!r}")
    if method == "conditional_gradient" and size is not None and size > 1:
        raise ValueError(f"step must be in (0, 1] for method='conditional_gradient', got {step!r}")
    lipschitz = None if lipschitz is None else checks.positive("lipschitz", lipschitz)
    return Steps(rule, size, lipschitz, *check_armijo(shrink, decrease))


def _gap(problem: Proximity, point: Evaluation) -> float:
    """Return the gap over the held set, or infinity if that has no oracle."""
    if problem.held is None or not problem.held.bounded:
        return math.inf
    return abs(oracle_move(problem, point)[2])


def _verdict(problem: Proximity, point: Evaluation, reason: str) -> tuple[str, str]:
    """Turn the reason for which the loop ended into a status and a message."""
    distance = f"the largest distance to a set is {point.violation:.3g}"
    if reason == "converged":
        return reason, f"Found a feasible point: {distance}."
    if reason == "callback":
        return reason, f"Stopped by the callback: {distance}."
    if reason == "diverged":
        return reason, f"No feasible point found: the next step gave NaN or infinity. Before it, {distance}."
    size = max(inner(point.x, point.x), inner(point.image, point.image))
    beyond_rounding = point.violation**2 > 16 * torch.finfo(point.x.dtype).eps * size
    # Convexity puts p at or above p(x) − gap on the whole held set, so it would prove a true infeasibility.
    gap = _gap(problem, point) if problem.convex else math.inf
    if beyond_rounding and (floor := point.value - gap) > 0:
        return "infeasible", f"The problem is infeasible: p is at least {floor:.3g} on C, and {distance}."
    if reason == "max_iter":
        return reason, f"No feasible point found within the iteration limit: {distance}."
    if beyond_rounding and gap == math.inf:
        advice = "" if problem.convex else " The problem is infeasible, or it needs another start."
        return "locally_infeasible", f"No feasible point found: p is stationary where {distance}.{advice}"
    return (
        "stalled",
        f"No feasible point found: {distance}, and the rounding of {point.x.dtype} stops progress.",
    )
