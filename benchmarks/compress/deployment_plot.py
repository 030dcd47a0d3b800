"""The plot of benchmarks.compress.deployment."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from matplotlib import ticker
from matplotlib.figure import Figure

# Ours are in colour, and all else in grey.
STYLES = {
    "torch": ("0.6", "v"),
    "ONNX Runtime": ("0.15", "s"),
    "Torch-Pruning and int8": ("0.45", "X"),
    "our channels and int8": ("#d55e00", "o"),
    "our channels and 4 bits": ("#0072b2", "D"),
    "our sparse layers": ("#009e73", "^"),
}
# A road that loses more points of correlation would flatten the plot, so it is named under it.
LARGEST_LOSS = 10


class Point(NamedTuple):
    """One road."""

    family: str
    label: str
    correlation: float
    milliseconds: float
    megabytes: float


def label_offset(point: Point) -> tuple[int, int]:
    """Return where a label goes, in points. The roads with no cut crowd together, and need both sides."""
    across = {"float32": 12, "4 bits": -12, "no cut": -14}.get(point.label, 0)
    return across, 7 if point.family == "ONNX Runtime" else -13


def draw(points: Sequence[Point], path: Path) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    lost = [point for point in points if point.correlation < points[0].correlation - LARGEST_LOSS]
    if lost:
        names = "; ".join(f"{point.family}, {point.label}, at {point.correlation}" for point in lost)
        figure.supxlabel(f"Below the plot: {names}.", fontsize=8, color="0.45")
    panels = {"milliseconds": "latency for 32 × 16 tokens, in ms", "megabytes": "size of the file, in MB"}
    axes = figure.subplots(1, 2, sharey=True)
    for ax, (field, title) in zip(axes, panels.items(), strict=True):
        ax.axhspan(
            points[0].correlation - 1, points[0].correlation, color="0.94", label="within 1 point of dense"
        )
        for family, (colour, marker) in STYLES.items():
            own = [point for point in points if point.family == family and point not in lost]
            places = [(getattr(point, field), point.correlation) for point in own]
            ax.scatter(*zip(*places, strict=True), color=colour, marker=marker, s=45, label=family, zorder=3)
            for point, place in zip(own, places, strict=True):
                style = {"ha": "center", "fontsize": 8, "color": colour}
                ax.annotate(point.label, place, label_offset(point), textcoords="offset points", **style)
        ax.set(xscale="log", xlabel=title)
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set(
            major_formatter=ticker.StrMethodFormatter("{x:g}"), minor_formatter=ticker.NullFormatter()
        )
        ax.margins(0.09)
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("Spearman's correlation on STS-B")
    axes[0].legend(loc="lower right", frameon=False, fontsize=9)
    figure.suptitle(
        "MiniLM on one CPU thread: up and to the left is better. A percentage is the share that was cut.",
        fontsize=11,
    )
    figure.savefig(path, dpi=110)
