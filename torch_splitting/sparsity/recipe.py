"""One line that trains a network to a target sparsity."""

import re
import warnings
from typing import Any, Literal

from torch import Tensor, nn

from torch_splitting._core import checks, names
from torch_splitting._core.inputs import Example
from torch_splitting._model import layers
from torch_splitting._model.tensors import Exclusions, excluded, listed
from torch_splitting.prox import GroupTopK, NMSparsity, Prox, Quantized, TopK
from torch_splitting.prox.topk import USUAL_FLOOR
from torch_splitting.sparsity import _course, _defaults, _resuming
from torch_splitting.sparsity._layout import Grouping
from torch_splitting.sparsity._ramped import RampedAdamSDR as RampedAdamSDR  # pickles name it here
from torch_splitting.sparsity._thawing import Thawing


def sparse_optimizer(
    model: nn.Module,
    sparsity: float,
    total_steps: int,
    *,
    pattern: str = "weights",
    example_input: Example | None = None,
    exclude: Exclusions = (),
    multiple: int = 1,
    quantized: Quantized | None = None,
    lr: float | None = None,
    weight_decay: float | None = None,
    power: float | None = 2.0,
    ramp: float = 0.6,
    schedule: bool = True,
    resume: Literal["checkpoint", "arguments"] | None = None,
    **options: Any,
) -> RampedAdamSDR:
    """Return an optimizer that trains a model to a share of exact zeros, with nothing else to step or save.

    It is `AdamSDR` on a dense copy of the weights, under a smooth top-k over all the layers. It counts its
    own steps: it ramps the sparsity in from what the model has now, warms its step size up, and lowers it in
    a line to 0. Each layer keeps at least a tenth of the overall density, so none is emptied. The target is
    reached after `optimizer.target_step` steps, and you are told if the run ends with less.

    `group["lr"]` is the size of the next step. Lowering it lowers the rest of the schedule in proportion.
    Raising it, or making a scheduler, ends the schedule. Frozen layers are left out until they are thawed.

    Args:
        model: The network. What `param_groups(select="layers")` takes is made sparse.
        sparsity: The share of zeros among those weights, or of dead channels in each coupled set.
        total_steps: How many times you will call `step`, over all the parts of a run that is resumed.
        pattern: "weights" for any pattern, "n:m" for n nonzeros in every m inputs, as in "2:4", or "channels"
            for whole channels and attention heads, which `compress.shrink` can then cut out.
        example_input: For "channels", an input on which `channel_groups` follows them through the model.
        exclude: Modules, or names of modules or parameters with `*` as a wildcard, to leave dense.
        multiple: For "channels", a number to whose nearest multiple each width is rounded.
        quantized: A grid for the same weights. It hardens over 90% of the run, or over the ramp if that is
            longer. `sparsity` may then be 0. With "channels" it needs `group_size=None`.
        lr: The largest step size. The default falls as the layers widen, and is about a tenth as large
            for trained weights. `optimizer.defaults["lr"]` shows it.
        weight_decay: As in AdamW. By default it follows from `lr` and `total_steps`.
        power: That of the smooth top-k. None is the hard one.
        ramp: The share of the run after which the target is reached.
        schedule: False leaves the step size as it is.
        resume: Whose sparsity and number of steps hold once a checkpoint is loaded. By default those of the
            checkpoint do, with a warning if they differ, unless its run is over and this one is longer.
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
    checks.flag("schedule", schedule)
    checks.choice("resume", resume, _resuming.CHOICES)
    weights = _weights_of(model)
    if pattern == "channels" and example_input is None:
        raise ValueError('pattern="channels" needs an example_input, to find the layers that are coupled')
    if pattern != "channels" and multiple != 1:
        raise ValueError(f'multiple={multiple!r} needs pattern="channels", got {pattern!r}')
    if quantized is not None:
        _check_grid(quantized, pattern)

    exclude = listed(exclude)
    grouping = Grouping(model, exclude, example_input, multiple)
    groups = grouping.groups(_operator(weights, pattern, sparsity, power), quantized)
    _warn_of_frozen(weights, excluded(model, exclude))
    for group in groups.values():
        if group["prox"] is not None:
            group["start"] = _course.progress_made(group["prox"], group["params"])

    given = [name for name, value in (("lr", lr), ("weight_decay", weight_decay)) if value is not None]
    zeros = 1 - (1 - sparsity) ** 2 if pattern == "channels" else sparsity  # a layer loses inputs too
    lr = _defaults.step_size(weights, zeros) if lr is None else checks.nonnegative("lr", lr)
    if weight_decay is None:
        weight_decay = _defaults.weight_decay(lr, total_steps)
    course = {"total_steps": total_steps, "ramp": ramp, "schedule": schedule}
    if quantized is not None:  # with no sparsity, a zero is a level like any other
        options = {
            "feedback": _defaults.feedback(lr, total_steps),
            "regrowth": 0.5 if sparsity else 1,
        } | options
    options = {"feedback": 1, "regrowth": 0.5} | options
    optimizer = RampedAdamSDR(list(groups.values()), lr, course, weight_decay=weight_decay, **options)
    optimizer._thawing, optimizer._resume, optimizer._given = Thawing(grouping, groups), resume, given
    return optimizer


def _check_grid(quantized: object, pattern: str) -> None:
    if not isinstance(quantized, Quantized):
        raise TypeError(f"quantized must be a Quantized, as in Quantized(bits=4), got {quantized!r}")
    if (quantized.dim, quantized.parts, quantized.fade) != (None, None, None):
        raise ValueError(f"sparse_optimizer sets dim, parts and fade itself: got {quantized!r}")
    if pattern == "channels" and quantized.group_size is not None:
        raise ValueError(
            "cutting channels out would shift the inputs between the groups of the grid: give Quantized "
            "group_size=None, or call compress.quantize after compress.shrink"
        )


def _weights_of(model: nn.Module) -> list[layers.Weight]:
    layers.check_model(model)
    weights = [weight for weight in layers.weights(model) if weight.tensor.numel()]
    for weight in weights:
        if weight.tensor.is_meta:
            advice = "make the optimizer once the weights have values"
            raise ValueError(f"{weight.name} is on the meta device: {advice}")
    return weights


def _warn_of_frozen(weights: list[layers.Weight], skipped: set[Tensor]) -> None:
    """Say so if the target leaves out most of the weights that the user has not excluded."""
    wanted = [weight for weight in weights if weight.tensor not in skipped]
    frozen = [weight for weight in wanted if not weight.tensor.requires_grad]
    frozen_count = sum(weight.tensor.numel() for weight in frozen)
    total = sum(weight.tensor.numel() for weight in wanted)
    if 2 * frozen_count > total:
        warnings.warn(
            f"{frozen_count / total:.1%} of the weights are frozen, and stay dense until they are thawed: "
            f"{names.listed([weight.name for weight in frozen], 3)}. Under LoRA only the adapters turn "
            "sparse, and merging them leaves no zeros: merge first and train the whole model, or call "
            "compress.prune after merging. If this is meant, list the frozen layers in exclude",
            stacklevel=3,
        )


def _operator(weights: list[layers.Weight], pattern: str, sparsity: float, power: float | None) -> Prox:
    if pattern == "channels":
        return GroupTopK(sparsity=sparsity, power=power)
    if pattern == "weights":
        floor, balance = USUAL_FLOOR * (1 - sparsity), _defaults.balance(weights, sparsity)
        return TopK(sparsity=sparsity, scope="group", floor=floor, balance=balance, power=power)
    if not (match := isinstance(pattern, str) and re.fullmatch(r"([1-9]\d*):([1-9]\d*)", pattern)):
        raise ValueError(f'pattern must be "weights", "channels", or "n:m" as in "2:4", got {pattern!r}')
    blocks = NMSparsity(int(match[1]), int(match[2]), power=power)
    if abs(sparsity - (implied := 1 - blocks.n / blocks.m)) > 0.005:
        raise ValueError(f"pattern={pattern!r} has a sparsity of {implied:.4g}, got sparsity={sparsity!r}")
    return blocks
