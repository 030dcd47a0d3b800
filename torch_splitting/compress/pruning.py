"""Prunes a trained model in one call, with no labels and no training."""

from collections.abc import Iterable

import torch
from torch import nn

from torch_splitting._core import checks
from torch_splitting._model.tensors import Exclusions
from torch_splitting.compress._fitting.call import OnLayer, Options, fit_in_place, warn_of_gaps
from torch_splitting.compress._fitting.choice import Choice
from torch_splitting.compress._fitting.network import Network
from torch_splitting.compress._fitting.report import PrunedLayer as PrunedLayer
from torch_splitting.compress._fitting.report import PruneReport as PruneReport
from torch_splitting.compress._fitting.shelf import Shelf
from torch_splitting.compress._fitting.twin import check_writable
from torch_splitting.compress._fitting.values import Values
from torch_splitting.prox import GroupTopK, NMSparsity, Quantized, TopK

Limit = TopK | NMSparsity | GroupTopK


def prune(
    model: nn.Module,
    batches: Iterable[object],
    prox: Limit,
    *,
    exclude: Exclusions = (),
    multiple: int = 1,
    progress: bool | None = None,
    memory: int | None = None,
    device: torch.device | str | None = None,
    distributed: bool | None = None,
) -> PruneReport:
    """Prune a trained model in place, and refit the weights that stay, so that its outputs change little.

    The layers are taken in the order in which they run. With X a layer's inputs in the network as pruned so
    far, and Y its outputs in the dense network, it minimises ‖XWᵀ + b − Y‖² over the sparse W and the bias b,
    so each layer also repairs the errors of those before it. ADMM with a growing penalty chooses the support,
    and conjugate gradients refit it. The running statistics of BatchNorm follow the change.

    Under `GroupTopK` whole channels and heads go, each with all that is coupled to it, so that `shrink` can
    cut them out. Those go that cost the layers that read them least, once these are refitted.

    A layer is any linear map, matrix product or convolution with a parameter as its weight, whatever its
    module's class. Embeddings and what is tied to them are not pruned. The model is written only at the end,
    so an error or Ctrl-C leaves it as it was.

    Args:
        model: The network, in any floating-point dtype. accelerate may have offloaded it.
        batches: A few hundred typical inputs: a DataLoader, or any iterable of batches. A batch is a tensor,
            a tuple of arguments, a mapping of keywords or a DataLoader's (inputs, targets). Padding is left
            out if an argument whose name ends in `attention_mask` or `padding_mask` marks it.
        prox: `TopK` for each layer, `TopK(scope="group")` for one budget that the layers share, or
            `NMSparsity`. `GroupTopK` takes its share of each coupled set of channels. With `scope="group"`
            the sets share the multiply-adds that this would leave.
        exclude: Modules, or names of modules or parameters with `*` as a wildcard, to leave dense. Under
            `GroupTopK` their outputs stay whole, and they are refitted only if they lose inputs.
        multiple: `GroupTopK` rounds each width to a multiple of this.
        progress: Whether to show a bar. By default there is one in a terminal or a notebook.
        memory: The bytes that may be held between two layers, for activations and new weights. The rest waits
            in a temporary file, and the result is the same. The default is 40% of what is free.
        device: Where each layer is computed and fitted. By default that is where its weight is, or where
            accelerate runs it.
        distributed: Whether each process of `torch.distributed` brings a share of the batches, and all end
            with the same weights. By default they do, unless the others fail to call within two minutes.

    References:
        Boža, 2024, arXiv:2401.02938. Meng et al., 2024, arXiv:2406.07831 and 2403.12983.

    Examples:
        >>> from torch_splitting import TopK
        >>> model = torch.nn.Sequential(torch.nn.Linear(10, 20), torch.nn.ReLU(), torch.nn.Linear(20, 5))
        >>> report = prune(model, torch.randn(8, 32, 10).unbind(), TopK(sparsity=0.7))
        >>> report.sparsity, int(model[0].weight.count_nonzero())
        (0.7, 60)
    """
    check_writable(model, "prune")
    _check_limit(prox, multiple)

    def fit(network: Network, shelf: Shelf, choice: Choice, on_layer: OnLayer) -> tuple[PruneReport, Values]:
        from torch_splitting.compress._fitting import channels, weights  # they need an extra

        if isinstance(prox, GroupTopK):
            report, values = channels.prune(network, shelf, choice, prox, multiple, on_layer)
        else:
            report, values = weights.prune(network, shelf, choice, prox, on_layer)
        what = "cannot refit some layers that lose inputs" if report.widths else "leaves some layers dense"
        warn_of_gaps(f"prune {what}", report.skipped, report.undetermined)
        return report, values

    return fit_in_place(
        "prune", model, batches, prox, fit, Options(exclude, progress, memory, device, distributed)
    )


def _check_limit(prox: object, multiple: int) -> None:
    if isinstance(prox, Quantized):
        raise TypeError(f"prune makes zeros: for {prox!r}, call compress.quantize")
    if not isinstance(prox, Limit):
        raise TypeError(
            f"prox must be a TopK or an NMSparsity, as in TopK(sparsity=0.7), or a GroupTopK, got {prox!r}"
        )
    if isinstance(prox, NMSparsity) and prox.dim not in (None, 1):
        raise ValueError(f"prune runs N:M along each layer's inputs, so leave out dim: got {prox!r}")
    if isinstance(prox, GroupTopK) and (prox.dim != 0 or prox.balance):
        raise ValueError(
            f"prune finds the coupled channels and their shares, so leave out dim and balance: got {prox!r}"
        )
    if checks.integer("multiple", multiple, minimum=1) > 1 and not isinstance(prox, GroupTopK):
        raise ValueError(f"multiple rounds the widths of a GroupTopK, and means nothing for {prox!r}")
