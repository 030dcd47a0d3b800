"""Cuts heads and hidden units from a Hugging Face model on a text file, recovers it, and saves it.

python -m examples.prune_pretrained sentence-transformers/all-MiniLM-L6-v2 sentences.txt --channels 0.5

With --sparsity it zeroes single weights instead, and swaps in layers that skip them.
"""

import argparse
import copy
import random
from pathlib import Path

from torch import nn

import torch_splitting as ts
from examples import characters, payoff, sentences
from torch_splitting import compress

BATCH = 24  # lines, for each step of recovery


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model", help="a name on the Hugging Face hub, or a folder")
    parser.add_argument("text", type=Path, help="a text file with one sentence or passage on each line")
    parser.add_argument(
        "--encoding", help="the file's encoding (default: UTF-8, or what its first bytes mark)"
    )
    limit = parser.add_mutually_exclusive_group()
    limit.add_argument("--channels", type=float, help="the share of heads and hidden units to cut")
    limit.add_argument("--sparsity", type=float, default=0.9, help="or the share of zeros (default: 0.9)")
    parser.add_argument("--lines", type=int, default=512, help="the lines to calibrate on (default: 512)")
    parser.add_argument("--steps", type=int, default=100, help="the steps of recovery (default: 100)")
    parser.add_argument("--output", type=Path, default=Path("pruned.safetensors"))
    args = parser.parse_args()
    if not 0 < (args.sparsity if args.channels is None else args.channels) < 1:
        parser.error("--channels and --sparsity must lie between 0 and 1")
    if args.lines < 1 or args.steps < 0:
        parser.error("--lines must be 1 or more, and --steps 0 or more")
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

    example = test[len(test) // 2]

    model = copy.deepcopy(dense)
    kind, share = (ts.GroupTopK, args.channels) if args.channels else (ts.TopK, args.sparsity)
    print(compress.prune(model, calibration, kind(sparsity=share, scope="group")), end="\n\n")
    if args.channels:
        model = compress.shrink(model, example)
    models = {"dense": dense, "pruned": copy.deepcopy(model)}
    if args.steps:
        texts = sorted(lines[held : held + BATCH * args.steps], key=len)
        batches = sentences.batches(tokenizer, texts, size=min(BATCH, len(texts) // 2))
        print(compress.recover(model, dense, batches, args.steps))
        models["recovered"] = model
    compress.save(model if args.channels else compress.to_sparse(model, example), args.output)
    loaded = compress.load(sentences.load(args.model)[0], args.output)
    models["loaded" if args.channels else "sparse layers, loaded"] = loaded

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
