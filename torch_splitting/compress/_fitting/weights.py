"""Prunes single weights, under a top-k or an N:M pattern."""

from collections.abc import Callable

from torch import Tensor

from torch_splitting._core import names
from torch_splitting.compress._fitting import admm, budget
from torch_splitting.compress._fitting.choice import Choice
from torch_splitting.compress._fitting.fitting import Fitting
from torch_splitting.compress._fitting.network import Layer, Network
from torch_splitting.compress._fitting.regression import Problem
from torch_splitting.compress._fitting.report import PrunedLayer, PruneReport
from torch_splitting.compress._fitting.shelf import Shelf
from torch_splitting.compress._fitting.values import Values
from torch_splitting.prox import NMSparsity, TopK


def prune(
    network: Network, shelf: Shelf, choice: Choice, prox: TopK | NMSparsity, on_layer: Callable[[], object]
) -> tuple[PruneReport, Values]:
    """Give each layer its limit, and fit them all."""
    shares = budget.share(network, prox) if isinstance(prox, TopK) and prox.joint else None

    def solve(layer: Layer, problem: Problem, dense: Tensor) -> Tensor | None:
        limit = prox if shares is None else shares.get(layer.weight)
        if limit is None:  # only the pruned network reaches it, so the budget has no share for it
            return None
        if isinstance(limit, TopK):  # a layer that is sparser already gets no more weights
            limit = TopK(min(limit.keep(dense.numel()), int(dense.count_nonzero())))
        return admm.solve(problem, dense, limit, layer.taps, network.row_scales(layer))

    fitting = Fitting(network, shelf, solve)
    fitting.run(on_layer)
    multiplied = set().union(*network.team.gather(network.finder.multiplied))
    skipped = choice.skipped(network.survey.modules, multiplied, fitting.values.changed)
    if not fitting.outcomes:
        raise ValueError(f"the model has no layer to prune.\n{names.explained(skipped)}")
    rows = {
        layer.name: PrunedLayer(layer.weight.numel(), outcome.zeros, outcome.error)
        for layer, outcome in fitting.outcomes.items()
    }
    return PruneReport(rows, skipped, fitting.undetermined()), fitting.values
