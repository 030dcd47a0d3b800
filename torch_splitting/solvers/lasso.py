"""The lasso in one call, with a certificate of its accuracy."""

import itertools
import math
import numbers
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torch_splitting._core import checks
from torch_splitting._core.tensorboard import LogDir
from torch_splitting.solvers._admm.blocks import ProxBlock, quadratic_block
from torch_splitting.solvers._admm.iteration import Iteration, Settings
from torch_splitting.solvers._lasso.newton import Polisher
from torch_splitting.solvers._lasso.problem import Candidate, Problem
from torch_splitting.solvers._lasso.working_set import WorkingSet
from torch_splitting.solvers._loop.driver import Callback, Driver, Method, Step
from torch_splitting.solvers._loop.scales import ADVICE
from torch_splitting.solvers._loop.stopping import Verdict, diverged, without_autograd
from torch_splitting.solvers.fista import ForwardBackward
from torch_splitting.solvers.linear_map import LinearMap, Matrix, Scaling, as_matrix
from torch_splitting.solvers.result import Result
from torch_splitting.solvers.smooth import LeastSquares


def lasso(
    A: Any,
    b: Any,
    l1: float,
    method: str = "admm",
    *,
    tol: float = 1e-8,
    x0: Any = None,
    rho: float | None = None,
    polish: bool = True,
    max_iter: int = 10_000,
    callback: Callback | None = None,
    progress: bool = False,
    log_dir: LogDir | None = None,
    tensorboard: LogDir | None = None,
) -> Result:
    """Minimise ½‖Ax − b‖² + l1·‖x‖₁.

    It stops once the duality gap proves that the objective is within a relative `tol` of its minimum. A
    matrix on the CPU goes to the extension's working-set solver, whose cost follows the nonzeros of x. For
    anything else, and if that stalls, it runs the iteration of `admm` or `fista`. A matrix is handled in
    float64.

    Args:
        A: A dense or sparse tensor or array, a `LinearMap`, or a SciPy or PyLops operator.
        b: The measurements.
        l1: The weight of the penalty. scikit-learn's `alpha` is `l1 / len(b)`.
        method: "admm" or "fista".
        tol: The relative duality gap to reach.
        x0: The start, 0 by default.
        rho: The first penalty of ADMM, which adapts from there.
        polish: Whether to work on the nonzeros of x, which needs a matrix: by the working-set solver, or else
            by Newton steps between the iterations. False runs `method` alone.
        max_iter: The iteration limit.
        callback: Called with an `Iterate` after each iteration. It stops the run by returning True.
        progress: Whether to show a progress bar.
        log_dir: A folder or a `SummaryWriter`, to log the history to TensorBoard.
        tensorboard: The older spelling of `log_dir`.

    Returns:
        A result whose `x` is a tensor with exact zeros, in the dtype of the data.

    Examples:
        >>> result = lasso(torch.tensor([[1.0, 0.0], [0.0, 2.0]]), torch.tensor([3.0, 0.1]), l1=1.0)
        >>> result.converged, result.x
        (True, tensor([2., 0.]))
    """
    method, tol = checks.choice("method", method, ("admm", "fista")), checks.fraction("tol", tol)
    max_iter = checks.integer("max_iter", max_iter, minimum=1)
    if rho is not None and method != "admm":
        raise ValueError(f'rho belongs to method="admm", got rho={rho!r} with method={method!r}')
    driver = Driver("lasso", callback, progress, log_dir, tensorboard)
    l1, settings = checks.nonnegative("l1", l1), Settings(rho)
    if not (isinstance(A, LinearMap | numbers.Real | tuple) or callable(A) or hasattr(A, "rmatvec")):
        A = as_matrix("A", A)
    working_set = WorkingSet.of(A, b, l1, x0) if polish else None
    problem: Problem | None = None

    def steps() -> Method:
        nonlocal problem
        if working_set is not None:
            yield from working_set.steps(tol)  # unless it stalls, the solve ends in there
        f = LeastSquares(A, b)
        problem = Problem(f, l1, x0 if working_set is None else working_set.x)
        iterates = _admm(problem, settings, tol) if method == "admm" else _fista(problem)
        polisher = Polisher(problem, tol) if polish and isinstance(f.A, Matrix) else None
        return (yield from _certified(problem, iterates, polisher, tol, driver.iterations))

    with without_autograd(isinstance(A, Tensor) and callback is None):
        outcome = driver.outcome(driver.run(steps(), max_iter))
    if problem is not None:
        return Result(problem.solution().clone(), *outcome)
    assert working_set is not None
    return Result(working_set.solution(), *outcome)


def _certified(
    problem: Problem, iterates: Iterator[Candidate], polisher: Polisher | None, tol: float, before_it: int
) -> Method:
    for k in itertools.count(1):
        if k > 1 or problem.gap > tol:
            if not math.isfinite(next(iterates).objective):
                break
            if polisher is not None:
                polisher.improve()
        gap = problem.gap
        state = f"the relative duality gap is {gap:.1e}, and tol is {tol:g}"
        steps = "" if polisher is None else f" and {polisher.newton.steps} Newton steps"
        verdict = Verdict("converged", f"Converged in {before_it + k} iterations{steps}: {state}.")
        if gap <= tol:
            state += f", but {ADVICE}"
        yield Step(
            problem.solution(),
            {"objective": problem.best.objective, "gap": gap},
            state,
            verdict if problem.is_solved(tol, k) else None,
        )
    return diverged(before_it + k, "the data overflow their dtype, so rescale them")


def _admm(problem: Problem, settings: Settings, tol: float) -> Iterator[Candidate]:
    f, start = problem.f, problem.best
    gradient = problem.gradient(start)
    if settings.rho is None:  # the weaker the penalty, the smaller the best ρ
        strength = min(problem.weights.mean().item() / gradient.abs().max().item(), 0.25)
        settings = Settings(2 * max(strength, 1e-8) ** 0.5 * f.probe.mean or None)
    z = ProxBlock(problem, Scaling(-1), start.x, "g")
    dual = (-gradient).clamp(-problem.weights, problem.weights) if start.x.any() else f.origin
    yield from _offer(
        problem, Iteration(quadratic_block(f, Scaling(1), z.point), z, None, dual, settings), tol
    )


def _offer(problem: Problem, run: Iteration, tol: float) -> Iterator[Candidate]:
    before = math.inf
    while True:
        run.step()
        point = problem.offer(run.z.point)
        # The bound costs a product with Aᵀ, and cannot close the gap while the objective still moves.
        if abs(point.objective - before) <= 10 * tol * point.objective or run.k % 10 == 0:
            problem.gradient(point)
        before = point.objective
        yield point


def _fista(problem: Problem) -> Iterator[Candidate]:
    run = ForwardBackward(problem.f, problem, problem.best.x)
    while True:
        run.step()
        yield problem.offer_evaluated(run.x, run.value, run.gradient)
