"""`compress.prune` beside Wanda and SparseGPT on a pretrained language model, on one thread.

python -m benchmarks.compress.one_shot_language HuggingFaceTB/SmolLM2-135M-Instruct DATA

DATA is a folder with wikitext2-valid.txt and wikitext2-test.txt. It takes most of an hour. With --time it
only times SparseGPT and `prune`, one after the other.
"""

import argparse
import functools
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks import real_models
from benchmarks.compress import one_shot_rivals as rivals
from benchmarks.compress.one_shot import DAMPINGS, OURS, pruned
from benchmarks.timing import interleaved_medians, markdown_table

LENGTH = 256
CALIBRATION_ROWS, VALIDATION_ROWS, TEST_ROWS = 32, 4, 16
ROWS_A_BATCH = 4
LEVELS: dict[str, rivals.Level] = {"50%": 0.5, "2:4": "2:4", "70%": 0.7}


@torch.no_grad()
def log_probabilities(model: nn.Module, row: Tensor) -> Tensor:
    """Return those of each next token."""
    return model(row[None], use_cache=False).logits[0, :-1].log_softmax(-1)


def scores(model: nn.Module, rows: Tensor, expected: list[Tensor]) -> tuple[float, float]:
    """Return the perplexity, and the mean KL divergence of a token's distribution from the expected one."""
    losses, divergences = [], []
    for row, target in zip(rows, expected, strict=True):
        found = log_probabilities(model, row)
        losses.append(nn.functional.nll_loss(found, row[1:]))
        divergences.append(nn.functional.kl_div(found, target, reduction="batchmean", log_target=True))
    return torch.stack(losses).mean().exp().item(), torch.stack(divergences).mean().item()


def rows_of(tokenizer: Any, data: Path) -> tuple[tuple[Tensor, ...], Tensor, Tensor]:
    """Return the batches for calibration, and the rows for validation and for the test."""
    count = CALIBRATION_ROWS + VALIDATION_ROWS
    rows = real_models.token_rows(tokenizer, data / "wikitext2-valid.txt", count, LENGTH)
    is_held_out = torch.arange(count) % (count // VALIDATION_ROWS) == 0
    test = real_models.token_rows(tokenizer, data / "wikitext2-test.txt", TEST_ROWS, LENGTH)
    return rows[~is_held_out].split(ROWS_A_BATCH), rows[is_held_out], test


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("data", type=Path)
    parser.add_argument("--time", nargs="+", choices=LEVELS, help="the levels to time")
    args = parser.parse_args()
    torch.set_num_threads(1)

    dense, tokenizer = real_models.language_model(args.model)
    dense.config.use_cache = False
    calibration, validation, test = rows_of(tokenizer, args.data)
    blocks = [f"model.layers.{place}" for place in range(len(dense.model.layers))]
    make = functools.partial(pruned, dense, blocks, calibration)
    for shown in args.time or ():
        runs = {"SparseGPT": rivals.sparse_gpt, "prune": "tensor"}
        calls = {name: functools.partial(make, method, LEVELS[shown]) for name, method in runs.items()}
        theirs, ours = interleaved_medians(calls, 1, warmup=0).values()
        print(f"{shown}: SparseGPT {theirs:.0f} s, prune {ours:.0f} s, {ours / theirs:.2f}×", flush=True)
    if args.time:
        return

    expected = [log_probabilities(dense, row) for row in test]
    print(f"dense perplexity: {scores(dense, test, expected)[0]:.1f}", flush=True)

    def cell(method: Any, level: rivals.Level) -> str:
        if (method, level) == ("group", "2:4"):
            return ""
        if method is rivals.sparse_gpt:
            tried = (make(functools.partial(method, damping=damping), level) for damping in DAMPINGS)
            model = min(tried, key=lambda model: real_models.perplexity(model, validation))
        else:
            model = make(method, level)
        return "{:.1f}, {:.3f}".format(*scores(model, test, expected))

    table = []
    for name, method in {"Wanda": rivals.wanda, "SparseGPT": rivals.sparse_gpt, **OURS}.items():
        table.append([name, *(cell(method, level) for level in LEVELS.values())])
        print(*table[-1], flush=True)
    print(markdown_table(["method", *LEVELS], table))


if __name__ == "__main__":
    main()
