"""One line that trains a network to a target sparsity."""

import re
from collections.abc import Collection
from typing import Any, ClassVar

from torch import nn

from torch_splitting._core import checks, shards
from torch_splitting.optim import AdamSDR
from torch_splitting.optim._checkpoint import Group
from torch_splitting.optim.base import Check, Options
from torch_splitting.prox import GroupTopK, NMSparsity, Prox, TopK
from torch_splitting.prox._ramp import limit_of, present_sparsity, ramped, top_k_of
from torch_splitting.prox.topk import Limit
from torch_splitting.sparsity import _defaults, _layers
from torch_splitting.sparsity.channels import channel_groups
from torch_splitting.sparsity.grouping import Exclusions, param_groups


def sparse_optimizer(
    model: nn.Module,
    sparsity: float,
    total_steps: int,
    *,
    pattern: str = "weights",
    example_input: Any = None,
    exclude: Exclusions = (),
    multiple: int = 1,
    lr: float | None = None,
    weight_decay: float | None = None,
    power: float | None = 2.0,
    ramp: float = 0.6,
    schedule: bool = True,
    **options: Any,
) -> AdamSDR:
    """Return an optimizer that trains a model to a share of exact zeros, with nothing else to step or save.

    It is `AdamSDR` on a dense copy of the weights, under a smooth top-k over all the layers. It counts its
    own steps: it ramps the sparsity in from what the model has now, warms its step size up, and lowers it in
    a line to 0. If a scheduler or your own code sets the step size, it leaves the lowering to that. Each
    layer keeps at least a tenth of the overall density, so none is emptied.

    Args:
        model: The network. What `param_groups(select="layers")` takes is made sparse.
        sparsity: The share of zeros among those weights, or of dead channels in each coupled set.
        total_steps: How many times you will call `step`.
        pattern: "weights" for any pattern, "n:m" for n nonzeros in every m inputs, as in "2:4", or "channels"
            for whole channels and attention heads, which `compress.shrink` can then cut out.
        example_input: For "channels", an input on which `channel_groups` follows them through the model.
        exclude: Modules, or names of modules or parameters with `*` as a wildcard, to leave dense.
        multiple: For "channels", a number to whose nearest multiple each width is rounded.
        lr: The largest step size. The default falls as the layers widen, and is a tenth as large for weights
            that have been trained already. `optimizer.defaults["lr"]` shows it.
        weight_decay: As in AdamW. By default it follows from `lr` and `total_steps`.
        power: That of the smooth top-k. None is the hard one.
        ramp: The share of the run after which the target is reached.
        schedule: False leaves the step size as it is, as `ReduceLROnPlateau` needs.
        **options: More options of `AdamSDR`.

    Examples:
        >>> model = torch.nn.Linear(20, 5)
        >>> optimizer = sparse_optimizer(model, sparsity=0.9, total_steps=10)
        >>> for _ in range(10):
        ...     optimizer.zero_grad()
        ...     model(torch.randn(8, 20)).square().mean().backward()
        ...     optimizer.step()
        >>> int(model.weight.count_nonzero())
        10
    """
    sparsity = checks.fraction("sparsity", sparsity)
    total_steps = checks.integer("total_steps", total_steps, minimum=1)
    if "prox" in options:
        raise TypeError(
            "sparse_optimizer makes its own prox from sparsity and pattern: for another, use AdamSDR"
        )
    _layers.check_model(model)
    weights = [weight for weight in _layers.weights(model) if weight.tensor.numel()]
    if absent := next((weight.name for weight in weights if weight.tensor.is_meta), None):
        raise ValueError(f"{absent} is on the meta device: make the optimizer once the weights have values")
    if pattern == "channels":
        if example_input is None:
            raise ValueError('pattern="channels" needs an example_input, to find the layers that are coupled')
        prox: Prox = GroupTopK(sparsity=sparsity, power=power)
        groups = channel_groups(model, prox, exclude=exclude, example_input=example_input, multiple=multiple)
    elif multiple != 1:
        raise ValueError(f'multiple={multiple!r} needs pattern="channels", got {pattern!r}')
    else:
        prox = _operator(weights, pattern, sparsity, power)
        groups = param_groups(model, prox, exclude=exclude, select="layers")
    zeros = 1 - (1 - sparsity) ** 2 if pattern == "channels" else sparsity  # a layer loses inputs too
    lr = _defaults.step_size(weights, zeros) if lr is None else checks.nonnegative("lr", lr)
    if weight_decay is None:
        weight_decay = _defaults.weight_decay(lr, total_steps)
    for group in groups:
        if group["prox"] is not None:
            group["start"] = _progress_made(group["prox"], group["params"])
    course = {"total_steps": total_steps, "ramp": ramp, "schedule": schedule}
    return RampedAdamSDR(
        groups, lr, course, weight_decay=weight_decay, **{"feedback": 1, "regrowth": 0.5} | options
    )


def _operator(weights: list[_layers.Weight], pattern: str, sparsity: float, power: float | None) -> Prox:
    if pattern == "weights":
        floor, balance = _defaults.FLOOR * (1 - sparsity), _defaults.balance(weights, sparsity)
        return TopK(sparsity=sparsity, scope="group", floor=floor, balance=balance, power=power)
    if not (match := isinstance(pattern, str) and re.fullmatch(r"([1-9]\d*):([1-9]\d*)", pattern)):
        raise ValueError(f'pattern must be "weights", "channels", or "n:m" as in "2:4", got {pattern!r}')
    blocks = NMSparsity(int(match[1]), int(match[2]), power=power)
    if abs(sparsity - (implied := 1 - blocks.n / blocks.m)) > 0.005:
        raise ValueError(f"pattern={pattern!r} has a sparsity of {implied:.4g}, got sparsity={sparsity!r}")
    return blocks


def _progress_made(prox: Prox, params: list[Any]) -> float:
    """Return the share of the way to the target that the weights have come already."""
    if (limit := top_k_of(prox)) is None:
        return float(all(limit_of(prox).contains(shards.whole(param)) for param in params))
    return min(present_sparsity(prox, params) / limit.sparsity, 1.0) if limit.sparsity else 1.0


class RampedAdamSDR(AdamSDR):
    """The optimizer of `sparse_optimizer`. Its groups hold the target, the peak step size and a counter."""

    _option_checks: ClassVar[dict[str, Check]] = AdamSDR._option_checks | {
        "total_steps": lambda name, value: checks.integer(name, value, minimum=1),
        "ramp": lambda name, value: checks.fraction(name, value, closed=True),
        "schedule": checks.flag,
        "start": lambda name, value: checks.fraction(name, value, closed=True),
        "peak": lambda name, value: value if value is None else checks.nonnegative(name, value),
        "step": lambda name, value: checks.integer(name, value, minimum=0),
    }

    def __init__(self, params: Any, lr: float, course: Options, **options: Any) -> None:
        self._course = course
        super().__init__(params, lr, **options)

    def add_param_group(self, param_group: Group) -> None:
        """Add a group of parameters, which joins the run where it is."""
        if self.param_groups and isinstance(param_group, dict):
            param_group.setdefault("step", self.param_groups[0]["step"])
        super().add_param_group(param_group)
        param_group["peak"] = float(param_group["lr"])

    def hyperparameters(self, group: Group) -> dict[str, float]:
        return {"lr": self._options(group | {"step": max(group["step"] - 1, 0)})["lr"]}

    def _more_defaults(self) -> Options:
        return vars(self).pop("_course") | {"start": 0.0, "peak": None, "step": 0}

    def _checked(self, group: Group, names: Collection[str]) -> Options:
        return super()._checked(group, names) | {"driven": "initial_lr" in group}

    def _derived(self, options: Options) -> Options:
        step, total = options["step"], options["total_steps"]
        options["driven"] |= options["lr"] != options["peak"]
        if options["schedule"]:
            warm_up = min(1, (step + 1) / max(1, min(total / 20, 50 + total / 100)))
            options["lr"] *= warm_up * (1 if options["driven"] else max(0, 1 - step / total))
        options["target"], options["prox"] = options["prox"], _at_step(options, step + 1)
        return super()._derived(options)

    def _operator(self, options: Options) -> Prox | None:
        return _at_step(options | {"prox": options["target"]}, options["step"])  # the one last applied

    def _check_group(self, group: Group) -> None:
        super()._check_group(group | {"step": group["total_steps"]})

    def _finish(self, group: Group, options: Options, residuals: dict[str, float]) -> None:
        super()._finish(group, options, residuals)
        group["step"] = options["step"] + 1
        if options["driven"]:
            group["peak"] = None
        elif (
            options["schedule"]
            and options["step"] == options["total_steps"]
            and group is self.param_groups[0]
        ):
            message = f"the run has passed total_steps={options['total_steps']}, so its step size stays at 0"
            self._plans[0].notices.append((message, []))


def _at_step(options: Options, step: int) -> Prox | None:
    """Return the operator of step number `step`, from 1. One that is no share of zeros is left as it is."""
    prox, limit = options["prox"], limit_of(options["prox"])
    if limit is None or (isinstance(limit, Limit) and limit.sparsity is None):
        return prox
    left = 1 - step / max(options["ramp"] * options["total_steps"], 1)
    progress = 1 - (1 - options["start"]) * max(left, 0) ** 3
    return prox if progress == 1 else ramped(prox, [], (None, getattr(limit, "sparsity", None)), progress)
