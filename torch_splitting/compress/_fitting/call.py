"""One call of `prune` or `quantize`: its checks, its batches, and the write that changes all or nothing."""

import contextlib
import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import torch
from torch import nn

from torch_splitting._core import checks, names
from torch_splitting._core import progress as bars
from torch_splitting._core.random_state import rewinder
from torch_splitting._model import offloading
from torch_splitting._model.running import evaluating
from torch_splitting._model.tensors import Exclusions
from torch_splitting.compress._fitting import calibration
from torch_splitting.compress._fitting.choice import EXCLUDED, Choice
from torch_splitting.compress._fitting.memory import checked_memory
from torch_splitting.compress._fitting.network import Network
from torch_splitting.compress._fitting.shelf import Shelf
from torch_splitting.compress._fitting.team import Team
from torch_splitting.compress._fitting.twin import Twin
from torch_splitting.compress._fitting.values import Values
from torch_splitting.prox import Prox

Result = TypeVar("Result")
OnLayer = Callable[[], object]


class Options(NamedTuple):
    """The arguments that `prune` and `quantize` share, as the user gave them."""

    exclude: Exclusions
    progress: bool | None
    memory: int | None
    device: torch.device | str | None
    distributed: bool | None


def fit_in_place(
    caller: str,
    model: nn.Module,
    batches: Iterable[object],
    prox: Prox,
    fit: Callable[[Network, Shelf, Choice, OnLayer], tuple[Result, Values]],
    options: Options,
) -> Result:
    """Have a function find new values on a twin of the model, and write them only once it has returned."""
    quiet = None if options.progress is None else not checks.flag("progress", options.progress)
    device = offloading.execution_device(model) if options.device is None else _usable(options.device)
    team = Team(checks.choice("distributed", options.distributed, (None, True, False)))

    with contextlib.ExitStack() as stack:
        stack.callback(rewinder(model.parameters()))
        try:
            with team.failing_together(), torch.inference_mode(False):
                twin = Twin(model)
                shelf = stack.enter_context(Shelf(checked_memory(options.memory, twin.device)))
                data = calibration.read(twin.model, batches, shelf)
                if not sum(team.gather(len(data))):
                    raise ValueError(
                        f"batches is empty: {caller} needs some inputs to see what each layer does"
                    )
                choice = Choice(model, twin, options.exclude, prox, caller)
                with evaluating(twin.model):
                    network = Network(twin.model, data, team, device, choice.takes)
                    count, hidden = len(network.surveyed_layers()), True if team.rank > 0 else quiet
                    with bars.bar(caller, count, unit="layer", disable=hidden) as bar:
                        result, values = fit(network, shelf, choice, bar.update)
        except BaseException as error:
            error.add_note(f"{caller} has left the model as it was")
            raise
        twin.write(values.items, f"{caller} has finished every layer")
    return result


def warn_of_gaps(headline: str, skipped: dict[str, str], undetermined: tuple[str, ...]) -> None:
    """Name the layers that were left out unasked, and those with too few samples. A `fit` calls this."""
    surprises = {name: why for name, why in skipped.items() if why != EXCLUDED}
    if surprises:
        warnings.warn(f"{headline}.\n{names.explained(surprises)}", stacklevel=5)
    if undetermined:
        warnings.warn(
            f"fewer samples reached {names.listed(undetermined)} than each has inputs, so it may fit "
            "these batches and no others. Give more batches, or exclude it",
            stacklevel=5,
        )


def _usable(device: torch.device | str) -> torch.device:
    try:
        probe = torch.zeros(1, device=device)
        probe.item()
    except (AssertionError, RuntimeError, TypeError) as error:
        raise ValueError(f"device={device!r} cannot be used: {error}") from error
    return probe.device
