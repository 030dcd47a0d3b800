"""Puts the weights of a trained model on a grid in one call, with no labels and no training."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from torch_splitting._core import checks
from torch_splitting._model import grids
from torch_splitting._model.tensors import Exclusions
from torch_splitting.compress._fitting.call import OnLayer, Options, fit_in_place, warn_of_gaps
from torch_splitting.compress._fitting.choice import Choice
from torch_splitting.compress._fitting.network import Network
from torch_splitting.compress._fitting.report import QuantizedLayer as QuantizedLayer
from torch_splitting.compress._fitting.report import QuantizeReport as QuantizeReport
from torch_splitting.compress._fitting.shelf import Shelf
from torch_splitting.compress._fitting.twin import check_writable
from torch_splitting.compress._fitting.values import Values
from torch_splitting.prox import Quantized

_Result = tuple[QuantizeReport, dict[Tensor, Quantized]]


def quantize(
    model: nn.Module,
    batches: Iterable[object],
    prox: Quantized,
    *,
    exclude: Exclusions = (),
    embeddings: bool = False,
    progress: bool | None = None,
    memory: int | None = None,
    device: torch.device | str | None = None,
    distributed: bool | None = None,
) -> QuantizeReport:
    """Put a trained model's weights on a grid in place, so that its outputs change little.

    It takes the layers as `prune` does, and minimises the same error ‖XWᵀ + b − Y‖², over the W on the grid.
    ADMM chooses the integers and the scales. Zeros stay zero, so call it
    after `prune` and `shrink`.

    The weights keep their dtype, and the model runs as before. `save` packs the integers, and `export_onnx`
    and `save_pretrained` hand them to a runtime. An error or Ctrl-C leaves the model as it was.

    Args:
        model: The network, in any floating-point dtype. accelerate may have offloaded it.
        batches: A few hundred typical inputs, as for `prune`.
        prox: The grid. Its groups run along each layer's inputs.
        exclude: Modules, or names of modules or parameters with `*` as a wildcard, to leave as they are.
        embeddings: Whether to round the embeddings too, and with them any head that is tied to one.
        progress: Whether to show a bar. By default there is one in a terminal or a notebook.
        memory: The bytes that may be held between two layers, as in `prune`.
        device: Where each layer is computed and fitted, as in `prune`.
        distributed: Whether each process of `torch.distributed` brings a share of the batches, as in `prune`.

    References:
        Frantar et al., 2023, arXiv:2210.17323, for the problem.

    Examples:
        >>> from torch_splitting import Quantized
        >>> model = torch.nn.Sequential(torch.nn.Linear(64, 32), torch.nn.ReLU(), torch.nn.Linear(32, 5))
        >>> report = quantize(model, torch.randn(8, 32, 64).unbind(), Quantized(bits=4))
        >>> report.bits, Quantized(bits=4).contains(model[0].weight)
        (4.625, True)
    """
    check_writable(model, "quantize")
    if not isinstance(prox, Quantized):
        raise TypeError(f"prox must be a Quantized, as in Quantized(bits=4), got {prox!r}")
    if prox.dim not in (None, 1) or (prox.parts, prox.fade) != (None, None):
        raise ValueError(
            f"quantize finds each layer's inputs, so leave out dim, parts and fade: got {prox!r}"
        )
    checks.flag("embeddings", embeddings)

    def fit(network: Network, shelf: Shelf, choice: Choice, on_layer: OnLayer) -> tuple[_Result, Values]:
        from torch_splitting.compress._fitting import bits  # it needs an extra

        report, found, values = bits.quantize(network, shelf, choice, prox, embeddings, on_layer)
        warn_of_gaps("quantize cannot fit some layers", report.skipped, report.undetermined)
        return (report, choice.by_source(found)), values

    options = Options(exclude, progress, memory, device, distributed)
    report, found = fit_in_place("quantize", model, batches, prox, fit, options)
    grids.note(model, found)
    return report
