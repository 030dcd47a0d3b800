"""Proximal gradient, plain and accelerated."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from torch_splitting._core import checks
from torch_splitting._core.numerics import dot, norm
from torch_splitting._core.tensorboard import LogDir
from torch_splitting.prox.base import Prox, ProxLike, as_prox
from torch_splitting.prox.norms import L1
from torch_splitting.solvers._admm.blocks import apply_prox
from torch_splitting.solvers._loop.driver import Callback, Driver, Method, Step
from torch_splitting.solvers._loop.scales import ADVICE, Curvature
from torch_splitting.solvers._loop.stopping import converged, diverged, negligible, tolerance
from torch_splitting.solvers.linear_map import as_tensor, shaped_like
from torch_splitting.solvers.result import Result
from torch_splitting.solvers.smooth import Differentiable, LeastSquares, Smooth, curvature, evaluate_start

GROWTH, SHRINKAGE, TRIALS = 1.1, 0.5, 100


class ForwardBackward:
    """The iteration of `fista`.

    Attributes:
        x: The current point, an output of the prox.
        value: f(x).
        gradient: ∇f(x).
        step_size: The last step.
    """

    def __init__(
        self,
        f: Smooth,
        g: Prox,
        x: Tensor,
        step: float | None = None,
        backtracking: bool = True,
        accelerate: bool = True,
        restart: bool = True,
    ) -> None:
        g.check(x)
        self._f, self._g, self._backtracking = f, g, backtracking
        self._accelerate, self._restart = accelerate, restart
        self.x, (self.value, self.gradient) = x, evaluate_start(f, x)
        self._before, self._t, self._eps = (x, self.gradient), 0.0, torch.finfo(x.dtype).eps
        if step is not None:
            self.step_size = checks.positive("step", step)
        elif backtracking:
            self.step_size = 1 / curvature(f, x, self.gradient)
        elif isinstance(f, LeastSquares):
            self.step_size = (f.A.norm(x) or 1.0) ** -2
        else:
            raise ValueError("backtracking=False needs a step, unless f is a LeastSquares")
        self._growth = 1.0

    def step(self) -> None:
        """Take one step. If no step size gives a finite value, `value` ends as NaN."""
        step = self.step_size * self._growth
        for _ in range(TRIALS):
            t = (1 + math.sqrt(1 + 4 * self._t**2 * self.step_size / step)) / 2
            y, y_value, y_gradient = self._extrapolate(max(self._t - 1, 0) / t)
            anchor = y.sub(y_gradient, alpha=step)
            x = apply_prox(self._g, anchor, step, "g")
            value, gradient = self._f.evaluate(x)
            move = x - y
            square = dot(move, move)
            bend = self._bend(move, y_value, y_gradient, value, gradient)
            if not self._backtracking or step * bend <= square * (1 + 1e-6):
                break
            if math.isfinite(bend) and math.sqrt(square) <= 4 * self._eps * norm(x):  # only rounding is left
                break
            step *= SHRINKAGE
            self._t = self._t if math.isfinite(y_value) else 0.0  # momentum has left the domain of f
        else:
            self.value = math.nan
            return
        if not self._accelerate or (self._restart and self._went_back(x, move, value)):
            t = 0.0
        self._growth = GROWTH if self._backtracking and 0 < square >= GROWTH * step * bend else 1.0
        self._before, self._anchor, self._t = (self.x, self.gradient), anchor, t
        self.x, self.value, self.gradient, self.step_size = x, value, gradient, step

    def residual(self) -> float:
        """Return the norm of an element of ∇f(x) + ∂g(x), which is 0 at a stationary point."""
        return norm(self.subgradient())

    def subgradient(self) -> Tensor:
        """Return that element."""
        return self.gradient.add(self._anchor - self.x, alpha=1 / self.step_size)

    def _extrapolate(self, momentum: float) -> tuple[Tensor, float, Tensor]:
        if momentum == 0:
            return self.x, self.value, self.gradient
        y = self.x.lerp(self._before[0], -momentum)
        if isinstance(self._f, LeastSquares):  # its gradient is affine, and `_bend` needs no value
            return y, self.value, self.gradient.lerp(self._before[1], -momentum)
        return y, *self._f.evaluate(y)

    def _bend(
        self, move: Tensor, y_value: float, y_gradient: Tensor, value: float, gradient: Tensor
    ) -> float:
        """Return twice the height of f over its tangent: from slopes, where values would cancel."""
        if not math.isfinite(value + y_value):
            return math.nan
        if not isinstance(self._f, LeastSquares):
            height = value - y_value - dot(y_gradient, move)
            if abs(height) > self._eps**0.5 * abs(value):
                return 2 * height
        return dot(gradient - y_gradient, move)

    def _went_back(self, x: Tensor, move: Tensor, value: float) -> bool:
        """Whether momentum opposed the step or, with a nonconvex g, raised the objective."""
        if dot(move, x - self.x) < 0:
            return True
        return not self._g.convex and value + float(self._g.value(x)) > self.value + float(
            self._g.value(self.x)
        )


@torch.no_grad()
def fista(
    f: Any,
    g: ProxLike | None,
    x0: Any = None,
    *,
    step: float | None = None,
    backtracking: bool = True,
    restart: bool = True,
    accelerate: bool = True,
    tol: float | None = None,
    max_iter: int = 10_000,
    callback: Callback | None = None,
    progress: bool = False,
    log_dir: LogDir | None = None,
    tensorboard: LogDir | None = None,
) -> Result:
    """Minimise f(x) + g(x), for a smooth f, by accelerated proximal gradient.

    An iteration is::

        t⁺ = (1 + √(1 + 4t²·step/step⁺)) / 2
        y  = x + (t − 1)/t⁺ · (x − x_last)
        x⁺ = prox(y − step⁺·∇f(y), step⁺)

    A fixed step must be at most 1/L, for a gradient with Lipschitz constant L. Backtracking needs no L:
    it halves the step until f lies under its quadratic model, and lengthens it where there is room.

    Args:
        f: A `LeastSquares`, or a function of x that autograd can differentiate.
        g: A `Prox`, a function `(x, step) -> Tensor`, or None for 0.
        x0: The start. A `LeastSquares` starts from 0 by default.
        step: The first step, or the only one without backtracking. By default it is estimated.
        backtracking: Whether the step adapts.
        restart: Whether to drop the momentum when it opposes the step.
        accelerate: Whether to use momentum at all. False is `proximal_gradient`.
        tol: Stop when an element of ∇f(x) + ∂g(x) is this small beside ∇f(x): 1e-7 in float64 and 1e-4
            in float32 by default.
        max_iter: The iteration limit.
        callback: Called with an `Iterate` after each iteration. It stops the run by returning True.
        progress: Whether to show a progress bar.
        log_dir: A folder or a `SummaryWriter`, to log the history to TensorBoard.
        tensorboard: The older spelling of `log_dir`.

    Returns:
        A result whose status is "converged", "max_iter", "callback" or "diverged".

    References:
        Beck and Teboulle (2009), A fast iterative shrinkage-thresholding algorithm for linear inverse
        problems. O'Donoghue and Candès (2015), Adaptive restart for accelerated gradient schemes.

    Examples:
        >>> from torch_splitting import L1
        >>> result = fista(lambda x: (x - torch.tensor([2.0, 0.1])).square().sum(), L1(1.0), torch.zeros(2))
        >>> result.status, result.x.round(decimals=3)
        ('converged', tensor([1.5000, 0.0000]))
    """
    max_iter = checks.integer("max_iter", max_iter, minimum=1)
    driver = Driver("fista" if accelerate else "proximal_gradient", callback, progress, log_dir, tensorboard)
    f, x = _start(f, x0)
    g, tol = L1(0) if g is None else as_prox(g, "g"), tolerance(tol, x)
    run = ForwardBackward(f, g, x, step, backtracking, accelerate, restart)
    if isinstance(f, LeastSquares):
        slope = norm(run.gradient if x0 is None else f.A.adjoint(f.b)) or norm(run.gradient)
    else:
        slope = max(norm(run.gradient), curvature(f, x, run.gradient) * norm(x) / 100)

    def method() -> Method:
        model = Curvature(f, x)
        for k in itertools.count(1):
            run.step()
            if not math.isfinite(run.value) or not math.isfinite(residual := run.residual()):
                break
            values = {
                "objective": run.value + float(g.value(run.x)),
                "residual": residual,
                "step": run.step_size,
            }
            error = residual / (max(norm(run.gradient), negligible(x) * slope) or 1.0)
            state = f"the relative residual is {error:.1e}, and tol is {tol:g}"
            if not error <= tol:
                yield Step(run.x, values, state)
                continue
            settled = model.settles(run.x, run.subgradient(), (run.value, values["objective"]), tol, k)
            yield Step(run.x, values, f"{state}, but {ADVICE}", converged(k, state) if settled else None)
        return diverged(k, "look at what f and the prox of g return" if backtracking else "shorten the step")

    outcome = driver.outcome(driver.run(method(), max_iter))
    return Result(run.x, *outcome)


def proximal_gradient(f: Any, g: ProxLike | None, x0: Any = None, **options: Any) -> Result:
    """Minimise f(x) + g(x) by x⁺ = prox(x − step·∇f(x), step): `fista` without momentum.

    It takes the arguments of `fista`. With backtracking or a step of at most 1/L, the objective never
    rises, even for a nonconvex f or g.

    Examples:
        >>> from torch_splitting import NonNegative
        >>> proximal_gradient(LeastSquares(1, torch.tensor([2.0, -1.0])), NonNegative()).x.round(decimals=3)
        tensor([2., 0.])
    """
    return fista(f, g, x0, accelerate=False, **options)


def _start(f: Any, x0: Any) -> tuple[Smooth, Tensor]:
    if isinstance(f, LeastSquares):
        return f, f.origin if x0 is None else shaped_like("x0", as_tensor("x0", x0), "x", f.origin)
    if isinstance(f, Prox):
        raise TypeError(f"f must be smooth, got the operator {f!r}: pass it as g, or use admm")
    if x0 is None:
        raise ValueError("nothing gives the shape of x: pass x0")
    return Differentiable(f), as_tensor("x0", x0)
