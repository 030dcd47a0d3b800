"""The alternating direction method of multipliers."""

import dataclasses
import inspect
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_splitting._core import checks
from torch_splitting._core.tensorboard import LogDir
from torch_splitting.prox._builtin import is_builtin
from torch_splitting.prox.base import Prox, ProxLike, as_prox
from torch_splitting.prox.norms import L1
from torch_splitting.solvers._admm.blocks import Block, ProxBlock, SmoothBlock, quadratic_block
from torch_splitting.solvers._admm.iteration import Iteration, Schedule, Settings
from torch_splitting.solvers._admm.stopping import Judge
from torch_splitting.solvers._loop.driver import Callback, Driver
from torch_splitting.solvers._loop.stopping import tolerance, without_autograd
from torch_splitting.solvers.linear_map import (
    LinearMap,
    Matrix,
    Scaling,
    as_linear_map,
    as_tensor,
    shaped_like,
)
from torch_splitting.solvers.result import Result
from torch_splitting.solvers.smooth import Differentiable, LeastSquares

VARIANTS = {
    "accelerated": Settings(),
    "inertial": Settings(rho=1.0, inertia=0.1, mu=0.01, relaxation=1.0, anderson=0),
    "plain": Settings(rho=1.0, adaptive=False, relaxation=1.0, anderson=0),
}


@dataclass(frozen=True, eq=False)
class ADMMResult(Result):
    """A `Result` with the rest of the state of ADMM. Pass it as `warm_start` to go on from there.

    Attributes:
        z: The output of the prox of g. Exact zeros and met constraints are here, and in `solution`.
        dual: The multiplier y = ρu of the constraint.
        rho: The last penalty.
    """

    z: Tensor = field(repr=False)
    dual: Tensor = field(repr=False)
    rho: float

    @property
    def solution(self) -> Tensor:
        """`z`, the output of the prox of g."""
        return self.z


@torch.no_grad()
def admm(
    f: Any,
    g: ProxLike | None,
    A: Any = 1.0,
    B: Any = -1.0,
    c: Any = None,
    *,
    x0: Any = None,
    z0: Any = None,
    dual0: Any = None,
    warm_start: ADMMResult | None = None,
    variant: str = "accelerated",
    rho: Schedule | None = None,
    adaptive: bool | None = None,
    inertia: Schedule | None = None,
    mu: Schedule | None = None,
    relaxation: float | None = None,
    anderson: int | None = None,
    stop: str | Collection[str] = "residuals",
    tol: float | None = None,
    patience: int = 3,
    max_iter: int = 10_000,
    callback: Callback | None = None,
    progress: bool = False,
    log_dir: LogDir | None = None,
    tensorboard: LogDir | None = None,
) -> ADMMResult:
    """Minimise f(x) + g(z) subject to Ax + Bz = c. By default the constraint is x = z.

    With u the scaled multiplier, an iteration is::

        x⁺ = argmin f(x) + (ρ/2)‖Ax + Bz − c + u‖²
        t  = Ax⁺ − c + u, then relaxed and extrapolated
        z⁺ = argmin g(z) + (ρ/2)‖Bz + t‖² + (μρ‖B‖²/2)‖z − z_last‖²
        u⁺ = t + Bz⁺

    Unless B is a number, the z update linearises the penalty, with a step under 1/(ρ‖B‖²). For convex
    f and g every ρ > 0 converges. A nonconvex g needs a large enough ρ, which `adaptive` looks for.

    Args:
        f: A `LeastSquares`, a `Prox`, a function of x that autograd can differentiate, or None for 0.
        g: A `Prox`, a function `(z, step) -> Tensor`, or None for 0.
        A: A dense or sparse tensor or array, a `LinearMap`, a SciPy or PyLops operator, or a number for
            that multiple of the identity.
        B: The same, for z.
        c: The right side, a tensor or a number. None is 0.
        x0: The start, 0 by default. It is needed where nothing else gives the shape of x.
        z0: The start of z. By default it meets the constraint if B is a number, and is 0 if not.
        dual0: The start of the multiplier y = ρu.
        warm_start: An earlier result, which supplies whichever of x0, z0, dual0 and rho are not given.
        variant: The defaults of the next six arguments: "accelerated", "inertial" (the method of the
            reference) or "plain" (textbook ADMM).
        rho: The first penalty, or a function of the iteration, counted from 0.
        adaptive: Whether ρ adapts, inertia is cut when the residual rises, and inertia and μ fade.
            A parameter that is given as a function is left alone.
        inertia: The share of the last move to add to t, in [0, 1), or a function of the iteration.
        mu: The proximal weight in units of ρ‖B‖², or a function of the iteration.
        relaxation: The length of the step in t, in (0, 2).
        anderson: How many past moves Anderson acceleration combines. 0 switches it off.
        stop: "residuals", "iterates" or "objective", or several, of which the first to hold ends the run.
        tol: The relative tolerance of those rules: 1e-7 in float64 and 1e-4 in float32 by default.
        patience: How many times running "iterates" and "objective" must hold.
        max_iter: The iteration limit.
        callback: Called with an `Iterate` after each iteration. It stops the run by returning True.
        progress: Whether to show a progress bar.
        log_dir: A folder or a `SummaryWriter`, to log the history to TensorBoard.
        tensorboard: The older spelling of `log_dir`.

    Returns:
        A result whose status is "converged", "max_iter", "callback", "infeasible" or "diverged".

    References:
        Xue, Sun and Huo (2024), doi:10.12677/pm.2024.149322.

    Examples:
        >>> from torch_splitting import L1
        >>> b = torch.tensor([1.0, 1.2, 0.8, 5.0, 5.2], dtype=torch.float64)
        >>> differences = torch.eye(5).diff(dim=0)
        >>> result = admm(LeastSquares(1, b), L1(0.6), A=differences)
        >>> result.status, result.x.round(decimals=3).tolist()
        ('converged', [1.2, 1.2, 1.2, 4.8, 4.8])
    """
    max_iter = checks.integer("max_iter", max_iter, minimum=1)
    if warm_start is not None:
        if not isinstance(warm_start, ADMMResult):
            raise TypeError(f"warm_start must be a result of admm, got {type(warm_start).__name__}: use x0")
        starts = (x0, warm_start.x), (z0, warm_start.z), (dual0, warm_start.dual)
        x0, z0, dual0 = (earlier if value is None else value for value, earlier in starts)
        rho = warm_start.rho if rho is None else rho
    options: dict[str, Any] = {"rho": rho, "adaptive": adaptive, "inertia": inertia, "mu": mu}
    options |= {"relaxation": relaxation, "anderson": anderson}
    settings = dataclasses.replace(
        VARIANTS[checks.choice("variant", variant, VARIANTS)],
        **{name: value for name, value in options.items() if value is not None},
    )
    driver = Driver("admm", callback, progress, log_dir, tensorboard)
    run = Iteration(*_assemble(f, g, A, B, c, x0, z0, dual0), settings)
    judge = Judge(run, stop, tolerance(tol, run.u), patience)
    maps = (run.x.K, run.z.K, f.A if isinstance(f, LeastSquares) else None)
    closed = callback is None and is_builtin(g) and all(isinstance(K, Matrix | Scaling) for K in maps)
    with without_autograd(closed):
        outcome = driver.outcome(driver.run(judge.steps(), max_iter))
    return ADMMResult(run.x.point.clone(), *outcome, run.z.point.clone(), run.u * run.rho, run.rho)


def _assemble(
    f: Any, g: Any, A: Any, B: Any, c: Any, x0: Any, z0: Any, dual0: Any
) -> tuple[Block, ProxBlock, Tensor | None, Tensor]:
    """Check that the parts of a problem fit each other. Return its two blocks, c and the multiplier."""
    A, B = as_linear_map("A", A), as_linear_map("B", B)
    named = {"x0": x0, "z0": z0, "c": c, "dual0": dual0}
    given = {name: as_tensor(name, value).to_dense() for name, value in named.items() if value is not None}
    x = _first_x(f, A, B, given)
    A, B = as_linear_map("A", A, x), as_linear_map("B", B, x)
    image = A.check(x, "A")
    if c is not None:
        c = given["c"].to(x).expand_as(image) if given["c"].dim() == 0 else given["c"]
        c = shaped_like("c", c, "Ax", image)
    z = B.domain(image, "B")
    if z0 is not None:
        z = shaped_like("z0", given["z0"], "z", z)
    elif factor := getattr(B, "factor", 0):
        z = (-image if c is None else c - image) / factor
    shaped_like("Bz", B.check(z, "B"), "Ax", image)
    dual = torch.zeros_like(image) if dual0 is None else shaped_like("dual0", given["dual0"], "Ax", image)
    return _x_block(f, A, x), ProxBlock(L1(0) if g is None else as_prox(g, "g"), B, z, "g"), c, dual


def _first_x(f: Any, A: LinearMap, B: LinearMap, given: dict[str, Tensor]) -> Tensor:
    """Return the start of x, whose dtype and device the whole problem takes."""
    if isinstance(f, LeastSquares):
        return shaped_like("x0", given["x0"], "x", f.origin) if "x0" in given else f.origin
    if "x0" in given:
        return given["x0"]
    shaped = {name: value for name, value in given.items() if value.dim()}
    matrices = [K.matrix for K in (A, B) if isinstance(K, Matrix)]
    if not (shaped or matrices):
        raise ValueError("nothing gives the shape of x: pass x0")
    like = max([*matrices, *shaped.values()], key=lambda tensor: tensor.dtype.itemsize)
    image = shaped.get("c", shaped.get("dual0"))
    if image is None and "z0" in shaped:
        image = as_linear_map("B", B, like).check(shaped["z0"].to(like.device, like.dtype), "B")
    elif image is None:
        image = torch.zeros(matrices[0].shape[0])
    return as_linear_map("A", A, like).domain(image.to(like.device, like.dtype), "A")


def _x_block(f: Any, A: LinearMap, x: Tensor) -> Block:
    if f is None:
        f = LeastSquares(0, torch.zeros_like(x))
    if isinstance(f, LeastSquares):
        return quadratic_block(f, A, x)
    if isinstance(f, Prox) or _takes_a_step(f):
        return ProxBlock(as_prox(f, "f"), A, x, "f")
    return SmoothBlock(Differentiable(f), A, x)


def _takes_a_step(f: Any) -> bool:
    """Whether a function needs two arguments, as a prox does."""
    try:
        parameters = inspect.signature(f).parameters.values()
    except (TypeError, ValueError):
        return False
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) == 2
