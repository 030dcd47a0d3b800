"""Prunes a Hugging Face model on a text file, fine-tunes it, swaps its layers and saves it.

python -m examples.prune_pretrained sentence-transformers/all-MiniLM-L6-v2 sentences.txt --sparsity 0.9
"""

import argparse
import copy
import itertools
import random
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import nn
from tqdm import tqdm

import torch_splitting as ts
from examples import characters, payoff, sentences
from torch_splitting import compress


def fine_tune(model: nn.Module, dense: nn.Module, data: Sequence[Any], steps: int) -> None:
    """Train towards the dense model's hidden states, with the zeros held in place."""
    optimizer = ts.AdamSDR(ts.param_groups(model, ts.L1(0), select="layers"), lr=1e-4)
    ts.freeze_zeros(optimizer)
    decay = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
    for batch in tqdm(itertools.islice(itertools.cycle(data), steps), "fine-tune", steps, disable=None):
        with torch.no_grad():
            target = dense(**batch).last_hidden_state
        optimizer.zero_grad()
        (model(**batch).last_hidden_state - target)[batch["attention_mask"].bool()].square().mean().backward()
        optimizer.step()
        decay.step()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model", help="a name on the Hugging Face hub, or a folder")
    parser.add_argument("text", type=Path, help="a text file with one sentence or passage on each line")
    parser.add_argument(
        "--encoding", help="the file's encoding (default: UTF-8, or what its first bytes mark)"
    )
    parser.add_argument("--sparsity", type=float, default=0.9, help="the share of zeros (default: 0.9)")
    parser.add_argument("--lines", type=int, default=512, help="the lines to calibrate on (default: 512)")
    parser.add_argument("--steps", type=int, default=100, help="the steps of fine-tuning (default: 100)")
    parser.add_argument("--output", type=Path, default=Path("pruned.safetensors"))
    args = parser.parse_args()
    if not 0 < args.sparsity < 1 or args.lines < 1 or args.steps < 0:
        parser.error("--sparsity must lie between 0 and 1, --lines must be 1 or more, and --steps 0 or more")
    if args.output.is_dir() or not args.output.parent.is_dir():
        parser.error(f"--output {args.output} must be a file in a folder that exists")

    lines = list(
        dict.fromkeys(filter(None, map(str.strip, characters.text(args.text, args.encoding).splitlines())))
    )
    if len(lines) < 10:
        raise SystemExit(f"{args.text} has {len(lines)} different lines, and at least 10 are needed")
    random.Random(0).shuffle(lines)
    dense, tokenizer = sentences.load(args.model)
    held = min(len(lines) // 5, 256)
    test = sentences.batches(tokenizer, sorted(lines[:held], key=len))
    calibration = sentences.batches(tokenizer, sorted(lines[held : held + args.lines], key=len))

    model = copy.deepcopy(dense)
    print(compress.prune(model, calibration, ts.TopK(sparsity=args.sparsity, scope="group")), end="\n\n")
    models = {"dense": dense, "pruned": copy.deepcopy(model)}
    if args.steps:
        fine_tune(
            model, dense, sentences.batches(tokenizer, lines[held : held + 32 * args.steps]), args.steps
        )
        models["fine-tuned"] = model
    example = test[len(test) // 2]
    compress.save(compress.to_sparse(model, example), args.output)
    models["sparse layers, loaded"] = compress.load(sentences.load(args.model)[0], args.output)

    expected = sentences.embeddings(dense, test)

    def cosine(model: nn.Module) -> str:
        return f"{(sentences.embeddings(model, test) * expected).sum(1).mean():.3f}"

    print(
        "",
        payoff.table(models, lambda model: model(**example), "cosine to dense", cosine, rounds=7),
        sep="\n",
    )
    print(f"The cosine is over {held} held-out lines, and the latency is for {len(example['input_ids'])}.")
    print(f"Saved to {args.output}")


if __name__ == "__main__":
    main()
