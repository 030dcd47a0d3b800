"""The two-phase methods 2-RSG and 2-RSGF, and the budget that their guarantee needs."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_splitting._core import checks
from torch_splitting._core.checks import loss_value
from torch_splitting._core.flat import FlatParameters
from torch_splitting._core.random_state import rewinder
from torch_splitting._core.tensorboard import LogDir
from torch_splitting.optim._random.optimizer import choose_seed, derive_seed
from torch_splitting.optim._random.oracle import flat_gradient, sampled_losses, variables
from torch_splitting.optim.base import Closure, Options
from torch_splitting.optim.rsg import RSG
from torch_splitting.optim.rsgf import RSGF
from torch_splitting.solvers._loop.driver import Callback, Driver, Method, Step
from torch_splitting.solvers._loop.stopping import Verdict
from torch_splitting.solvers.result import Result


class Budget(NamedTuple):
    """S, N and T, named as `two_phase` takes them: pass `**_asdict()`."""

    runs: int
    steps: int
    samples: int


def two_phase_budget(
    epsilon: float,
    failure: float,
    *,
    lipschitz: float,
    sigma: float,
    distance: float,
    true_distance: float | None = None,
    dimension: int | None = None,
    light_tails: bool = False,
) -> Budget:
    """Return the S, N and T with which `two_phase` reaches ‖∇f‖² ≤ ε with probability 1 − Λ.

    Args:
        epsilon: ε.
        failure: Λ, in (0, 1).
        lipschitz: L.
        sigma: σ.
        distance: The D that the step policy will be given.
        true_distance: D_f = √(2(f(x₁) − f*)/L), or a bound on it. By default D.
        dimension: n, for 2-RSGF. None stands for 2-RSG.
        light_tails: Whether E exp(‖noise‖²/σ²) ≤ e, which gives 2-RSG a T that grows only as log(1/Λ).

    Examples:
        >>> two_phase_budget(0.5, 0.125, lipschitz=1.0, sigma=0.25, distance=1.0)
        Budget(runs=4, steps=1024, samples=120)
    """
    epsilon, L = checks.positive("epsilon", epsilon), checks.positive("lipschitz", lipschitz)
    sigma, D = checks.nonnegative("sigma", sigma), checks.positive("distance", distance)
    Df = D if true_distance is None else checks.nonnegative("true_distance", true_distance)
    if not 0 < checks.real("failure", failure) < 1:
        raise ValueError(f"failure must be in (0, 1), got {failure!r}")
    runs = math.ceil(math.log2(2 / failure))
    noise = L * (D + Df**2 / D) * sigma / epsilon
    if dimension is None:
        steps = max(32 * (L * Df) ** 2 / epsilon, (32 * noise) ** 2)
        tail = (1 + math.sqrt(3 * math.log(2 * (runs + 1) / failure))) ** 2
        samples = 24 * sigma**2 / epsilon * (tail if light_tails else (runs + 1) / failure)
    elif light_tails:
        raise ValueError(f"light_tails is for 2-RSG, which has no dimension, got dimension={dimension!r}")
    else:
        m = checks.integer("dimension", dimension, minimum=1) + 4
        steps = max(12 * m * (6 * L * Df) ** 2 / epsilon, m * (72 * noise) ** 2)
        samples = 24 * m * (runs + 1) / failure * max(1, 6 * sigma**2 / epsilon)
    return Budget(runs, max(1, math.ceil(steps)), max(1, math.ceil(samples)))


@dataclass(frozen=True, eq=False)
class TwoPhaseResult(Result):
    """A `Result` whose `x` is the chosen parameters as one vector, and whose iterations are all updates.

    Attributes:
        best: The index of the chosen run.
        candidates: The x_R of each run, one in a row.
        scores: The norm of the mean gradient, or the mean loss, of each.
        stop_indices: The R of each.
    """

    best: int
    candidates: Tensor = field(repr=False)
    scores: tuple[float, ...]
    stop_indices: tuple[int, ...]


def two_phase(
    params: Iterable[Tensor] | torch.nn.Module,
    loss_fn: Callable[..., Any],
    data: Iterable[Any] | None = None,
    *,
    runs: int,
    steps: int,
    samples: int,
    method: str = "rsg",
    select: str = "gradient",
    seed: int | None = None,
    tol: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    log_dir: LogDir | None = None,
    tensorboard: LogDir | None = None,
    **options: Any,
) -> TwoPhaseResult:
    """Make S independent runs of `RSG` or `RSGF`, and leave the best of their results in the parameters.

    One run is good only on average: it exceeds λ times its bound with probability up to 1/λ. All S runs
    exceed twice the bound with probability at most 2^−S, and T further samples, the same for every
    candidate, tell which run did not. `two_phase_budget` gives S, N and T for a guarantee.

    Args:
        params: The tensors to optimize, from their current values. Pass a module to give each run its own
            buffers too, as batch normalization needs. If anything raises, they are left as they were.
        loss_fn: `loss_fn(batch)` returns a batch's loss. Without `data` it takes no argument, and draws
            its noise from the global generator of torch, NumPy or Python.
        data: The batches: a `DataLoader` or a list, which is passed over as often as needed, or an iterator.
        runs: S.
        steps: N, the budget of each run.
        samples: T.
        method: "rsg", or "rsgf" for values alone.
        select: "gradient" keeps the smallest norm of the mean gradient, and "loss" the smallest mean loss.
            With a prox, they are the gradient mapping and the loss plus the regularizer.
        seed: The seed of the stopping indices and the directions. By default it is drawn from torch's.
        tol: The estimated norm of the gradient that counts as converged. It needs `select="gradient"`.
        callback: Called with an `Iterate` after each update. True skips the rest of the first phase.
        progress: Whether to show a progress bar.
        log_dir: A folder or a `SummaryWriter`, to log the history to TensorBoard.
        tensorboard: The older spelling of `log_dir`.
        **options: For the optimizer: `lr`, or `lipschitz`, `sigma` and `distance`; `prox`; and so on.

    Returns:
        A result with the status "completed", "callback", or "diverged" if no run has a finite score, when
        the parameters go back to the start. It is "converged" only if the best score is within a `tol`.

    Reference:
        Ghadimi and Lan, 2013, arXiv:1309.5549.

    Examples:
        >>> x = torch.ones(3, requires_grad=True)
        >>> loss_fn = lambda: (x - 0.1 * torch.randn(3)).square().sum() / 2
        >>> result = two_phase([x], loss_fn, runs=3, steps=50, samples=20, lipschitz=1.0, sigma=0.2, seed=0)
        >>> result.status, bool(x.norm() < 0.3)
        ('completed', True)
    """
    runs, samples = checks.integer("runs", runs, minimum=1), checks.integer("samples", samples, minimum=1)
    steps, seed = checks.integer("steps", steps, minimum=1), choose_seed(seed)
    zeroth_order = checks.choice("method", method, ("rsg", "rsgf")) == "rsgf"
    select = checks.choice("select", select, ("gradient", "loss"))
    tol = None if tol is None else checks.nonnegative("tol", tol)
    if tol is not None and select == "loss":
        raise ValueError(f"tol bounds the gradient, which select='loss' does not estimate: got tol={tol!r}")
    buffers = list(params.buffers()) if isinstance(params, torch.nn.Module) else []
    tensors = params.parameters() if isinstance(params, torch.nn.Module) else params
    model = _Model(variables(tensors, "two_phase", differentiated=not zeroth_order), buffers)
    if zeroth_order:
        options = {"distributed": False} | options
    optimizers = [
        (RSGF if zeroth_order else RSG)(
            model.flat.params, steps=steps, seed=derive_seed(seed, run), **options
        )
        for run in range(runs)
    ]
    settings = optimizers[0]._options(optimizers[0].param_groups[0])
    if select == "loss" and math.isnan(optimizers[0].regularizer_value()):
        raise ValueError(f"select='loss' needs the value of the prox, and {options.get('prox')!r} has none")
    stops = [optimizer.stop_index or steps + 1 for optimizer in optimizers]
    closures = sampled_losses(loss_fn, data)
    kept, grads = model.save(), [param.grad for param in model.flat.params]
    driver = Driver("two_phase", callback, progress, log_dir, tensorboard)
    candidates: list[_Snapshot] = []

    def first_phase() -> Method:
        for run, stop in enumerate(stops):
            model.load(kept)
            try:
                for loss in _run(optimizers.pop(0), model.flat, itertools.islice(closures, stop - 1)):
                    yield Step(kept.x if callback is None else model.flat.read(), {"loss": loss, "run": run})
            finally:  # a run that the callback cuts short competes too
                candidates.append(model.save())
        return Verdict("completed")

    try:
        status = driver.run(first_phase(), None, expected=sum(stops) - runs).status
        sample = itertools.islice(closures, samples)
        scores = _scores(model, candidates, sample, select, settings, derive_seed(seed, "selection"))
        best = min(range(len(scores)), key=lambda i: scores[i] if math.isfinite(scores[i]) else math.inf)
        if finite := math.isfinite(scores[best]):
            kept = candidates[best]
    finally:
        model.load(kept)
        for param, grad in zip(model.flat.params, grads, strict=True):
            param.grad = grad

    measure = f"{'gradient norm' if select == 'gradient' else 'loss'} of {scores[best]:.3g}"
    message = f"Kept run {best}, the best of {len(scores)}, with an estimated {measure}."
    if not finite:
        status, message = "diverged", "Every run ended at NaN or infinity: try a smaller step."
    elif tol is not None and scores[best] <= tol:
        status = "converged"
    outcome = driver.outcome(Verdict(status, message))
    points = torch.stack([candidate.x for candidate in candidates])
    return TwoPhaseResult(kept.x, *outcome, best, points, tuple(scores), tuple(stops[: len(scores)]))


class _Snapshot(NamedTuple):
    x: Tensor
    buffers: list[Tensor]


class _Model(NamedTuple):
    flat: FlatParameters
    buffers: list[Tensor]

    def save(self) -> _Snapshot:
        return _Snapshot(self.flat.read(), [buffer.clone() for buffer in self.buffers])

    @torch.no_grad()
    def load(self, snapshot: _Snapshot) -> None:
        self.flat.write(snapshot.x)
        for buffer, value in zip(self.buffers, snapshot.buffers, strict=True):
            buffer.copy_(value)


def _run(optimizer: RSG | RSGF, flat: FlatParameters, closures: Iterable[Closure]) -> Iterator[float]:
    """Take one step for each closure, and yield its loss."""
    for closure in closures:
        if isinstance(optimizer, RSGF):
            yield loss_value(optimizer.step(closure))
            continue
        loss, gradient = flat_gradient(flat, closure)
        for param, piece in zip(flat.params, flat.split(gradient), strict=True):
            param.grad = piece.to(param)
        optimizer.step()
        yield loss


@torch.no_grad()
def _scores(
    model: _Model,
    candidates: list[_Snapshot],
    closures: Iterable[Closure],
    select: str,
    run: Options,
    seed: int,
) -> list[float]:
    """Return the score of each candidate. They all see the same batches, noise and directions."""
    flat, generator = model.flat, torch.Generator().manual_seed(seed)
    estimated = select == "gradient" and "smoothing" in run
    means: list[Any] = [0.0] * len(candidates)
    for count, closure in enumerate(closures, 1):
        rewind = rewinder(flat.params)
        like = candidates[0].x
        u = torch.randn(like.shape, generator=generator, dtype=like.dtype).to(like) if estimated else None

        def value(x: Tensor, closure: Closure = closure, rewind: Closure = rewind) -> float:
            flat.write(x)
            rewind()
            return loss_value(closure())

        for i, candidate in enumerate(candidates):
            model.load(candidate)
            if select == "loss":
                sample: Any = value(candidate.x)
            elif u is None:
                rewind()
                sample = flat_gradient(flat, closure)[1]
            else:
                mu, back = run["smoothing"], run["difference"] == "central"
                change = value(candidate.x + mu * u) - value(candidate.x - back * mu * u)
                sample = change / ((1 + back) * mu) * u
            means[i] = means[i] + (sample - means[i]) / count
    return [_score(flat, candidate.x, mean, run) for candidate, mean in zip(candidates, means, strict=True)]


def _score(flat: FlatParameters, x: Tensor, mean: float | Tensor, run: Options) -> float:
    """Add the weight decay and the prox to a mean loss or a mean gradient."""
    prox, step, decay = run["prox"], run["lr"], run.get("weight_decay", 0.0)
    mean = -mean if run["maximize"] else mean
    if not isinstance(mean, Tensor):
        penalty = 0.0 if prox is None else float(prox.value_group(flat.split(x)))
        return mean + penalty + decay / 2 * float(x.square().sum())
    gradient = mean + decay * x
    if prox is not None and step > 0:
        moved = prox.prox_group(flat.split(x - step * gradient), step)
        gradient = (x - torch.cat([piece.flatten() for piece in moved])) / step
    return float(torch.linalg.vector_norm(gradient))
