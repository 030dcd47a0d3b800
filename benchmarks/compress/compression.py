"""What `shrink` and `to_sparse` gain on whole models, and how Torch-Pruning's graph fares on ours.

python -m benchmarks.compress.compression speed MODEL stsb-en-train.csv
python -m benchmarks.compress.compression graphs

MODEL is a folder or the hub name of all-MiniLM-L6-v2, and the CSV file is the STS Benchmark's.
"""

import argparse
import copy
import functools
import signal
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import nn

import torch_splitting as ts
from benchmarks import sentences
from benchmarks.compress.architectures import BUILDERS, build, outputs
from benchmarks.real_models import read_pairs
from benchmarks.timing import interleaved_medians, markdown_table
from examples import payoff
from torch_splitting import compress

PATIENCE = 20  # seconds for one small model


def halved(model: nn.Module, batch: Any) -> nn.Module:
    """Kill half of a model's channels, in one short step, and return it without them."""
    optimizer = ts.sparse_optimizer(model, 0.5, 1, pattern="channels", example_input=batch, lr=1e-5)
    outputs(model, batch).square().mean().backward()
    optimizer.step()
    return compress.shrink(model.eval(), batch)


@torch.no_grad()
def speedups(
    dense: nn.Module, small: Callable[[], nn.Module], run: Callable[[nn.Module], object]
) -> list[str]:
    cells = []
    for threads in (1, 2):
        torch.set_num_threads(threads)
        seconds = interleaved_medians(
            {"dense": functools.partial(run, dense), "small": functools.partial(run, small())}, 15
        )
        cells.append(f"{seconds['dense'] / seconds['small']:.1f}×")
    return cells


def speed(args: Any) -> None:
    from torchvision.models import resnet18

    rows = []
    small = halved(dense := resnet18(), torch.randn(2, 3, 224, 224))
    total = ts.sparsity_report(dense, torch.randn(1, 3, 224, 224)).total
    print(f"ResNet-18 keeps {total.remaining_multiply_adds / total.multiply_adds:.1%} of its multiply-adds")
    room = f"{payoff.file_size(resnet18()) / payoff.file_size(small):.1f}×"
    for x in (torch.randn(1, 3, 224, 224), torch.randn(8, 3, 224, 224)):
        rows.append(
            [
                "ResNet-18, half of its channels, `shrink`",
                len(x),
                *speedups(dense, lambda: small, lambda m, x=x: m(x)),
                room,
            ]
        )

    (dense, tokenizer), pairs = sentences.load(args.model), read_pairs(args.train)
    data, model = (
        sentences.batches(tokenizer, sorted((row[0] for row in pairs[:512]), key=len)),
        copy.deepcopy(dense),
    )
    compress.prune(model, data, ts.TopK(sparsity=0.9))
    sizes = [payoff.file_size(part) for m in (dense, model) for part in (m, m.encoder)]
    room = f"{sizes[1] / sizes[3]:.1f}×; with its embeddings {sizes[0] / sizes[2]:.1f}×"
    for batch in ({key: x[:1] for key, x in data[8].items()}, data[8]):
        fast = functools.partial(compress.to_sparse, model, batch, verbose=False)
        shape = " × ".join(map(str, batch["input_ids"].shape))
        rows.append(
            [
                "MiniLM, 90% zeros, `to_sparse`",
                shape,
                *speedups(dense, fast, lambda m, batch=batch: m(**batch)),
                room,
            ]
        )
    print(markdown_table(["model", "batch", "speed, 1 thread", "2 threads", "smaller on disk"], rows))


def by_torch_pruning(model: nn.Module, batch: Any) -> nn.Module:
    import torch_pruning as tp

    last = [m for m in model.modules() if isinstance(m, nn.Linear | nn.Conv2d)][-1]
    heads = {m: m.num_heads for m in model.modules() if isinstance(m, nn.MultiheadAttention)}
    heads |= {
        m: 4 // (1 + name.endswith(("k_proj", "v_proj")))
        for name, m in model.named_modules()
        if name.endswith(("query", "key", "value", "q_proj", "k_proj", "v_proj"))
    }
    options = {
        "num_heads": heads,
        "prune_num_heads": True,
        "prune_head_dims": False,
        "head_pruning_ratio": 0.5,
    }
    options |= {
        "ignored_layers": [last],
        "pruning_ratio": 0.5,
        "output_transform": lambda y: getattr(y, "logits", y),
    }
    tp.pruner.BasePruner(model.eval(), batch, tp.importance.GroupMagnitudeImportance(), **options).step()
    return model


def graphs(args: Any) -> None:
    def give_up(*_: Any) -> None:
        raise TimeoutError

    def outcome(method: Callable[[nn.Module, Any], nn.Module], name: str) -> str:
        model, batch = build(name)
        size = sum(x.numel() for x in model.parameters())
        signal.alarm(PATIENCE)
        try:
            outputs(small := method(model, batch), batch)
        except Exception as error:
            return (
                f"no answer in {PATIENCE} s"
                if isinstance(error, TimeoutError)
                else f"raises {type(error).__name__}"
            )
        finally:
            signal.alarm(0)
        return f"{sum(x.numel() for x in small.parameters()) / size:.0%}"

    signal.signal(signal.SIGALRM, give_up)
    rows = [[name, outcome(halved, name), outcome(by_torch_pruning, name)] for name in BUILDERS]
    print(markdown_table(["parameters left of", "`shrink`", "Torch-Pruning"], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    tasks = parser.add_subparsers(dest="task", required=True)
    (task := tasks.add_parser("speed")).add_argument("model")
    task.add_argument("train", type=Path)
    tasks.add_parser("graphs")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    {"speed": speed, "graphs": graphs}[args.task](args)


if __name__ == "__main__":
    main()
