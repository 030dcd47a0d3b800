"""`compress.prune` beside Wanda and SparseGPT on a pretrained language model, on one thread.

python -m benchmarks.compress.one_shot_language HuggingFaceTB/SmolLM2-135M-Instruct DATA

DATA is a folder with wikitext2-valid.txt and wikitext2-test.txt. It takes about half an hour.
"""

import argparse
import functools
import time
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks import real_models
from benchmarks.compress import one_shot_rivals as rivals
from benchmarks.compress.one_shot import DAMPINGS, OURS, pruned
from benchmarks.timing import markdown_table

LENGTH = 256
CALIBRATION_ROWS, VALIDATION_ROWS, TEST_ROWS = 32, 4, 16
ROWS_A_BATCH = 4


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("data", type=Path)
    args = parser.parse_args()
    torch.set_num_threads(1)

    dense, tokenizer = real_models.language_model(args.model)
    dense.config.use_cache = False
    count = CALIBRATION_ROWS + VALIDATION_ROWS
    rows = real_models.token_rows(tokenizer, args.data / "wikitext2-valid.txt", count, LENGTH)
    is_held_out = torch.arange(count) % (count // VALIDATION_ROWS) == 0
    calibration, validation = rows[~is_held_out].split(ROWS_A_BATCH), rows[is_held_out]
    test = real_models.token_rows(tokenizer, args.data / "wikitext2-test.txt", TEST_ROWS, LENGTH)
    expected = [log_probabilities(dense, row) for row in test]
    blocks = [f"model.layers.{place}" for place in range(len(dense.model.layers))]
    print(f"dense perplexity: {scores(dense, test, expected)[0]:.1f}", flush=True)

    def timed(method: Any, level: rivals.Level) -> tuple[nn.Module, float]:
        start = time.perf_counter()
        model = pruned(dense, blocks, calibration, method, level)
        return model, time.perf_counter() - start

    table = []
    for level in 0.5, "2:4", 0.7:
        tried = [timed(functools.partial(rivals.sparse_gpt, damping=damping), level) for damping in DAMPINGS]
        sparse_gpt = min(tried, key=lambda run: real_models.perplexity(run[0], validation))
        unit = min(seconds for _, seconds in tried)
        for name, method in {"Wanda": rivals.wanda, "SparseGPT": None, **OURS}.items():
            if (method, level) == ("group", "2:4"):
                continue
            model, seconds = (sparse_gpt[0], unit) if method is None else timed(method, level)
            perplexity, divergence = scores(model, test, expected)
            shown = level if isinstance(level, str) else f"{level:.0%}"
            table.append(
                [
                    shown,
                    name,
                    f"{perplexity:.1f}",
                    f"{divergence:.3f}",
                    f"{seconds:.0f} s",
                    f"{seconds / unit:.2f}×",
                ]
            )
            print(*table[-1], flush=True)
    print(markdown_table(["zeros", "method", "perplexity", "KL divergence", "time", "÷ SparseGPT"], table))


if __name__ == "__main__":
    main()
