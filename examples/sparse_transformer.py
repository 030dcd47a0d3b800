"""Trains a sparse character transformer on any text file, and lets it write a few lines.

python -m examples.sparse_transformer book.txt --sparsity 0.9
python -m examples.sparse_transformer book.txt --pattern 2:4
"""

import argparse
import sys
import time
from pathlib import Path

import torch
from torch import Tensor, nn
from tqdm import trange

import torch_splitting as ts
from examples import characters


@torch.no_grad()
def continuation(model: nn.Module, tokens: Tensor, length: int) -> list[int]:
    """Return characters drawn one at a time from the model, to follow `tokens`."""
    for _ in range(length):
        logits = model(tokens[None, -characters.CONTEXT :])[0, -1]
        tokens = torch.cat([tokens, torch.multinomial((logits / 0.8).softmax(0), 1)])
    return tokens[-length:].tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("text", type=Path, help="a text file; its last tenth is held out")
    parser.add_argument("--encoding", help="default: UTF-8, or what the file's byte-order mark says")
    goal = parser.add_mutually_exclusive_group()
    goal.add_argument("--sparsity", type=float, default=0.9, help="the share of zeros (default: 0.9)")
    goal.add_argument("--pattern", choices=["2:4", "1:4", "4:8"], help="or n nonzeros in every m inputs")
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--log-dir", type=Path, default=Path("runs", time.strftime("text-%Y%m%d-%H%M%S")))
    args = parser.parse_args()
    if args.pattern:
        args.sparsity = 1 - int(args.pattern[0]) / int(args.pattern[-1])

    torch.manual_seed(0)
    tokens, alphabet = characters.read(args.text, args.encoding)
    train, held_out = tokens.tensor_split([len(tokens) * 9 // 10])
    model, rows = characters.Transformer(len(alphabet)), characters.windows(train)
    try:
        optimizer = ts.sparse_optimizer(
            model, args.sparsity, args.steps, pattern=args.pattern or "weights", exclude=["head"]
        )
    except ValueError as error:
        parser.error(str(error))
    with ts.Monitor(optimizer, args.log_dir, model=model, select="layers", every=25) as monitor:
        for step in trange(1, args.steps + 1, desc="training", leave=False, disable=None):
            optimizer.zero_grad()
            loss = characters.loss(model, rows[torch.randint(len(rows), (32,))])
            loss.backward()
            optimizer.step()
            if step % 100 == 0 or step == args.steps:
                report = ts.sparsity_report(model.blocks, select="layers")
                held_out_loss = characters.mean_loss(model, held_out[:8192])
                monitor.log(loss=loss, held_out_loss=held_out_loss, sparsity_of_blocks=report.total.sparsity)

    written = "".join(alphabet[i] for i in continuation(model, held_out[: characters.CONTEXT], 300))
    printable = written.encode(sys.stdout.encoding, "replace").decode(sys.stdout.encoding)
    print(report, printable, sep="\n\n", end="\n\n")
    print(f"held-out loss {characters.mean_loss(model, held_out):.3f}, sparsity {report.total.sparsity:.1%}")
    print(f"TensorBoard logs: {args.log_dir}")


if __name__ == "__main__":
    main()
