"""The table with which the command ends: quality, size and latency, before and after."""

import math
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_splitting._command.source import Batch
from torch_splitting._core import tables

_ROUNDS = 9


class Candidate(NamedTuple):
    """A model as it will be deployed: what gives its first output for a batch, and its bytes."""

    run: Callable[[Batch], Tensor]
    size: int

    @classmethod
    def in_torch(cls, model: nn.Module, size: int) -> "Candidate":
        """Return one that runs in torch."""
        return cls(torch.no_grad()(lambda batch: model(**batch)[0]), size)

    @classmethod
    def in_onnx_runtime(cls, path: Path, size: int) -> "Candidate":
        """Return one that runs a file, on as many threads as torch has."""
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = torch.get_num_threads()
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # or it slows the other down
        session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])

        def run(batch: Batch) -> Tensor:
            inputs = {each.name: batch[each.name].numpy() for each in session.get_inputs()}
            return torch.from_numpy(session.run([session.get_outputs()[0].name], inputs)[0])

        return cls(run, size)


# Takes a batch, a model's first output and the original's, and returns a figure for each line or token.
Measure = Callable[[Batch, Tensor, Tensor], Tensor]


def cosines(batch: Batch, found: Tensor, expected: Tensor) -> Tensor:
    """Compare the means of each line's hidden states."""
    mask = batch["attention_mask"][..., None]
    return torch.cosine_similarity((found * mask).sum(1), (expected * mask).sum(1))


def agreements(batch: Batch, found: Tensor, expected: Tensor) -> Tensor:
    """Mark the lines or the tokens whose most likely answer is the same."""
    same = found.argmax(-1) == expected.argmax(-1)
    return (same[batch["attention_mask"].bool()] if same.dim() == 2 else same).float()


def differences(batch: Batch, found: Tensor, expected: Tensor) -> Tensor:
    """Return how far a single score of each line is from the original's."""
    return (found - expected).abs().flatten()


def surprises(batch: Batch, found: Tensor, expected: Tensor) -> Tensor:
    """Return the loss of each next token."""
    is_real = batch["attention_mask"][:, 1:].bool()
    return nn.functional.cross_entropy(
        found[:, :-1][is_real], batch["input_ids"][:, 1:][is_real], reduction="none"
    )


def table(
    candidates: Mapping[str, Candidate], batches: Sequence[Batch], measures: Mapping[str, Measure]
) -> str:
    """Return a row for each candidate, beside the first."""
    figures: dict[tuple[str, str], list[Tensor]] = {}
    for batch in batches:
        outputs = {name: candidate.run(batch).float() for name, candidate in candidates.items()}
        for name, found in outputs.items():
            for title, measure in measures.items():
                figures.setdefault((name, title), []).append(
                    measure(batch, found, next(iter(outputs.values())))
                )
    seconds = _latencies(candidates, batches[0])
    first = next(iter(candidates))
    rows = []
    for name, candidate in candidates.items():
        means = {title: float(torch.cat(figures[name, title]).mean()) for title in measures}
        cells = [
            f"{math.exp(mean):.1f}" if title == "perplexity" else f"{mean:.3f}"
            for title, mean in means.items()
        ]
        size = f"{candidate.size / 1e6:.1f} MB", f"{candidates[first].size / candidate.size:.1f}×"
        rows.append(
            [name, *cells, *size, f"{1e3 * seconds[name]:.1f} ms", f"{seconds[first] / seconds[name]:.1f}×"]
        )
    return tables.markdown(["", *measures, "size", "smaller", "latency", "faster"], rows)


def _latencies(candidates: Mapping[str, Candidate], batch: Batch) -> dict[str, float]:
    """Return each one's median seconds. They take turns, so that all meet the same noise."""
    times: dict[str, list[float]] = {name: [] for name in candidates}
    for _ in range(_ROUNDS):
        for name, candidate in candidates.items():
            start = time.perf_counter()
            candidate.run(batch)
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(each) for name, each in times.items()}
