"""What `prune` and `quantize` tell of their work."""

from dataclasses import dataclass, field
from typing import NamedTuple

from torch_splitting._core import names, tables


class PrunedLayer(NamedTuple):
    """What `prune` made of one layer.

    Attributes:
        weights: The number of its weights.
        zeros: Those that are zero now.
        error: How far its outputs on the batches are from their targets, relative to the targets' spread.
    """

    weights: int
    zeros: int
    error: float

    @property
    def sparsity(self) -> float:
        """The share of the weights that are zero."""
        return self.zeros / max(self.weights, 1)


@dataclass(frozen=True, repr=False)
class PruneReport:
    """What `prune` did. It prints as a Markdown table.

    Attributes:
        layers: The layers that were pruned, by name, in the order in which they run.
        skipped: For each layer that could not be fitted or was excluded, the reason.
        undetermined: The pruned layers that saw fewer samples than they have inputs.
        widths: Under `GroupTopK`, the channels that each layer keeps and those that it had.
        whole: Under `GroupTopK`, for each layer that cannot lose a channel, the reason.
    """

    layers: dict[str, PrunedLayer]
    skipped: dict[str, str]
    undetermined: tuple[str, ...] = ()
    widths: dict[str, tuple[int, int]] = field(default_factory=dict)
    whole: dict[str, str] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"widths": {}, "whole": {}} | state)  # an older pickle lacks them

    @property
    def sparsity(self) -> float:
        """The share of zeros among the weights of the pruned layers."""
        return sum(x.zeros for x in self.layers.values()) / sum(x.weights for x in self.layers.values())

    def __repr__(self) -> str:
        rows = []
        for name, layer in self.layers.items():
            rows.append([name, f"{layer.weights:,}", f"{layer.sparsity:.2%}", f"{layer.error:.3f}"])
        weights = sum(layer.weights for layer in self.layers.values())
        rows.append(["total", f"{weights:,}", f"{self.sparsity:.2%}", ""])
        header = ["layer", "weights", "sparsity", "error"]
        if self.widths:
            header.append("channels")
            for row in rows:
                row.append("{}/{}".format(*self.widths[row[0]]) if row[0] in self.widths else "")
        parts = [tables.markdown(header, rows)]
        if self.whole:
            parts += ["These layers keep all their channels.", names.explained(self.whole)]
        return "\n\n".join(parts + _gaps(self.skipped, self.undetermined))


class QuantizedLayer(NamedTuple):
    """What `quantize` made of one layer.

    Attributes:
        weights: The number of its weights.
        bits: What a weight takes when it is packed, with its share of the scales and the zero points.
        error: How far its outputs on the batches are from their targets, relative to the targets' spread.
            For what was only rounded, it is the relative error of the weights.
    """

    weights: int
    bits: float
    error: float


@dataclass(frozen=True, repr=False)
class QuantizeReport:
    """What `quantize` did. It prints as a Markdown table.

    Attributes:
        layers: The layers that were fitted, in the order in which they run, and the embeddings before them.
        skipped: For each layer that could not be fitted or was excluded, the reason.
        undetermined: The layers that saw fewer samples than they have inputs.
    """

    layers: dict[str, QuantizedLayer]
    skipped: dict[str, str]
    undetermined: tuple[str, ...] = ()

    @property
    def bits(self) -> float:
        """The mean over the weights of these layers."""
        layers = self.layers.values()
        return sum(x.bits * x.weights for x in layers) / sum(x.weights for x in layers)

    def __repr__(self) -> str:
        rows = [
            [name, f"{x.weights:,}", f"{x.bits:.2f}", f"{x.error:.3f}"] for name, x in self.layers.items()
        ]
        weights = sum(layer.weights for layer in self.layers.values())
        rows.append(["total", f"{weights:,}", f"{self.bits:.2f}", ""])
        table = tables.markdown(["layer", "weights", "bits a weight", "error"], rows)
        return "\n\n".join([table, *_gaps(self.skipped, self.undetermined)])


def _gaps(skipped: dict[str, str], undetermined: tuple[str, ...]) -> list[str]:
    """Return the paragraphs on the layers that were not fitted, or not well."""
    parts = []
    if skipped:
        parts += ["These layers were not fitted.", names.explained(skipped)]
    if undetermined:
        parts.append(f"Too few samples reached {names.listed(undetermined)} for the error to be trusted.")
    return parts
