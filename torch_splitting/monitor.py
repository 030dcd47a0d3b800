"""Logs an optimizer's progress to TensorBoard.

TensorBoard sorts sections by name, so the tags are chosen to put the overview first and histograms last.
"""

import math
import warnings
import weakref
from contextlib import ExitStack
from typing import Any, Literal, Self

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torch_splitting._core import checks, names, shards
from torch_splitting._core.numerics import norm, precise, widen
from torch_splitting._core.shards import in_process_group
from torch_splitting._core.tensorboard import LogDir, check_log_dir, opened
from torch_splitting._model.layers import SELECTIONS
from torch_splitting.optim._step.rule import DENSE
from torch_splitting.optim.base import BaseOptimizer, ignores_prox, unwrapped
from torch_splitting.prox import NonzeroSlices, Quantized, Rounded
from torch_splitting.sparsity.report import weight_sparsity

_LAST_BUCKET = 1e19  # TensorBoard raises if every value lies beyond its buckets


class Monitor:
    """Attaches to an optimizer and logs every few steps. The steps in between cost nothing more.

    It logs the share of zeros in all the optimizer's parameters and in each, the regularizer's value, the
    residuals, the settings and the distance to any grid. It warns once if a logged step finds a parameter
    that is not finite. Under torch.distributed every process makes one, and only rank 0 writes.

    Args:
        optimizer: Any optimizer. Those of torch have no regularizer or residuals to show.
        log_dir: A folder, or a `SummaryWriter` to share. By default, a new folder under runs/.
        model: Names the parameters, and adds the sparsity of the weights as `sparsity_report` gives it.
        every: The number of steps between two records. The first step is recorded too.
        histograms: Whether to log each parameter's nonzero values as well.
        start_step: The number of steps taken before, when resuming.
        select: Which of the model's parameters count as weights, as in `param_groups`.

    Attributes:
        steps: The number of steps taken.
        writer: The `SummaryWriter`, or None on other ranks than 0.

    Examples:
        >>> import tempfile
        >>> from torch_splitting import L1, SDR
        >>> model = nn.Linear(4, 2)
        >>> optimizer = SDR(model.parameters(), prox=L1(0.01))
        >>> with tempfile.TemporaryDirectory() as folder, Monitor(optimizer, folder, model=model) as monitor:
        ...     model(torch.ones(4)).sum().backward()
        ...     optimizer.step()
        ...     monitor.log(loss=0.3)
    """

    def __init__(
        self,
        optimizer: Optimizer,
        log_dir: LogDir | None = None,
        *,
        model: nn.Module | None = None,
        every: int = 50,
        histograms: bool = False,
        start_step: int = 0,
        select: Literal["matrices", "layers"] = "matrices",
    ) -> None:
        optimizer = unwrapped(optimizer)
        if not isinstance(optimizer, Optimizer):
            raise TypeError(f"optimizer must be a torch.optim.Optimizer, got {type(optimizer).__name__}")
        if not isinstance(model, nn.Module | None):
            raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
        self.every = checks.integer("every", every, minimum=1)
        self.steps = self._start = checks.integer("start_step", start_step, minimum=0)
        self.histograms = histograms
        self._model, self._select = model, checks.choice("select", select, SELECTIONS)
        if reason := ignores_prox(optimizer):
            warnings.warn(reason, stacklevel=2)
        self._warned = False
        self._was_watched: bool | None = None  # what to put back, while the monitor has set `watch`

        check_log_dir("log_dir", log_dir)
        leads, stack = not in_process_group() or torch.distributed.get_rank() == 0, ExitStack()
        self.writer = stack.enter_context(opened(log_dir)) if leads else None
        self._release = weakref.finalize(self, stack.close)
        self._hooks = [
            optimizer.register_step_pre_hook(self._before_step),
            optimizer.register_step_post_hook(self._after_step),
        ]

    def log(self, **scalars: float | Tensor) -> None:
        """Log figures of your own, such as the loss, at the current step."""
        self._write({f"overview/{name}": value for name, value in scalars.items()})

    def close(self) -> None:
        """Detach from the optimizer and write out what is pending. Python's exit does so too."""
        for hook in self._hooks:
            hook.remove()
        self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _due(self) -> bool:
        return self.steps == self._start or (self.steps + 1) % self.every == 0

    @torch._disable_dynamo
    def _before_step(self, optimizer: Optimizer, *_: Any) -> None:
        if self._due() and isinstance(optimizer, BaseOptimizer) and self._was_watched is None:
            self._was_watched, optimizer.watch = optimizer.watch, True

    @torch._disable_dynamo
    def _after_step(self, optimizer: Optimizer, *_: Any) -> None:
        due = self._due()
        self.steps += 1
        if isinstance(optimizer, BaseOptimizer) and self._was_watched is not None:
            optimizer.watch, self._was_watched = self._was_watched, None
        if due:
            with torch.no_grad():
                self._record_parameters(self._named_parameters(optimizer))
                self._record_grids(optimizer)
            self._record_weights()
            self._record_optimizer(optimizer)
            if self.writer is not None:
                self.writer.flush()

    def _named_parameters(self, optimizer: Optimizer) -> dict[str, Tensor]:
        known = {} if self._model is None else {param: name for name, param in self._model.named_parameters()}
        named = {}
        for g, group in enumerate(optimizer.param_groups):
            for i, param in enumerate(group["params"]):
                given = group["param_names"][i] if "param_names" in group else f"group{g}.param{i}"
                named[known.get(param, given).replace("_orig_mod.", "")] = param
        return {name: param for name, param in named.items() if param.numel()}

    def _record_parameters(self, params: dict[str, Tensor]) -> None:
        zeros, broken = {}, []
        for name, param in params.items():
            shard = shards.local(param)
            counts = torch.stack([(shard == 0).sum(), (~shard.isfinite()).sum()])
            zeros[name], not_finite = shards.total([counts], [param]).tolist()
            if not_finite:
                broken.append(name)
            elif self.histograms and zeros[name] < param.numel():
                whole = shards.gather(shard, param)
                if self.writer is not None:  # the zeros would dwarf everything else
                    values = widen(whole[whole != 0]).clamp_(-_LAST_BUCKET, _LAST_BUCKET)
                    self.writer.add_histogram(f"values_nonzero/{name}", values, self.steps)
        if params:
            self._write({"overview/sparsity": sum(zeros.values()) / sum(p.numel() for p in params.values())})
        self._write({f"sparsity_by_layer/{name}": zeros[name] / p.numel() for name, p in params.items()})
        if broken and not self._warned:
            self._warned = True
            where = names.listed(broken, most=3)
            message = (
                f"the run is non-finite at step {self.steps}: NaN or infinity in {where}. Try a smaller step."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=1)

    def _record_grids(self, optimizer: Optimizer) -> None:
        """Log how far the weights and their dense copy are from their grids, relative to their size."""
        grids = {param: grid for group in optimizer.param_groups for param, grid in _grids(group)}
        copies = {optimizer.state.get(param, {}).get(DENSE, param): grid for param, grid in grids.items()}
        for tag, tensors in ("distance_to_grid", grids), ("distance_to_grid_of_dense_copy", copies):
            distances, sizes = [], []
            for x, grid in tensors.items():
                whole = shards.whole(x)
                distances.append(norm(precise(whole) - grid.project(whole)))
                sizes.append(norm(precise(whole)))
            if any(sizes):
                self._write({f"overview/{tag}": math.hypot(*distances) / math.hypot(*sizes)})

    def _record_weights(self) -> None:
        if self._model is not None and not shards.are_flattened(list(self._model.parameters())):
            self._write({"overview/sparsity_of_weights": weight_sparsity(self._model, self._select)})

    def _record_optimizer(self, optimizer: Optimizer) -> None:
        for g, group in enumerate(optimizer.param_groups):
            ours = isinstance(optimizer, BaseOptimizer)
            settings = optimizer.hyperparameters(group) if ours else {"lr": group["lr"]}  # type: ignore[attr-defined]
            suffix = f"/group{g}" if len(optimizer.param_groups) > 1 else ""
            self._write({f"settings/{name}{suffix}": value for name, value in settings.items()})
        if isinstance(optimizer, BaseOptimizer):
            self._write({f"overview/residual_{name}": value for name, value in optimizer.residuals.items()})
            if not math.isnan(value := optimizer.regularizer_value()):  # a plain function has none
                self._write({"overview/regularizer": value})

    def _write(self, scalars: dict[str, Any]) -> None:
        if self.writer is not None:
            for tag, value in scalars.items():
                self.writer.add_scalar(tag, value.item() if isinstance(value, Tensor) else value, self.steps)


def _grids(group: dict[str, Any]) -> list[tuple[Tensor, Quantized]]:
    """Return the parameters of a group that its operator rounds, each with its grid."""
    prox, params = group.get("prox"), group["params"]
    if isinstance(prox, NonzeroSlices):
        prox = prox.inner
    grids = prox.grids() if isinstance(prox, Rounded) else [prox] * len(params)
    return [(x, grid) for x, grid in zip(params, grids, strict=True) if isinstance(grid, Quantized)]
