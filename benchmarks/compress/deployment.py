"""MiniLM's quality against its latency and its size, by every road to a runtime, on one thread.

python -m benchmarks.compress.deployment DATA --model sentence-transformers/all-MiniLM-L6-v2 --bfloat16

DATA is a folder with stsb-en-train.csv and stsb-en-dev.csv. Making the models takes about twenty minutes, and
they are kept in --cache. One run then scores and times them all in turn, and draws the plot.
"""

import argparse
import copy
import functools
import statistics
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

import torch_splitting as ts
from benchmarks.compress import channel_tasks, channels, deployment_plot
from benchmarks.timing import interleaved_medians, markdown_table
from torch_splitting import compress
from torch_splitting._command.summary import Candidate

BATCHES = (1, 16), (32, 16), (8, 128)
BASELINE = "ONNX Runtime, int8"


class Road(NamedTuple):
    """A way to deploy the model: its family in the plot, its own label there, and the result."""

    family: str
    label: str
    candidate: Candidate

    @property
    def name(self) -> str:
        return f"{self.family}, {self.label}"


class Workshop:
    """Makes each model and each file once, and keeps it in a folder."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.task, self._args = channel_tasks.minilm(args), args
        self._example = dict(self.task.calibration[0])

    def model(self, name: str, cut: Callable[[], nn.Module]) -> nn.Module:
        """Return a model that has been cut and recovered."""
        path = self._args.cache / f"{name}.pt"
        if not path.exists():
            model = cut()
            channels.recover(self._args, self.task, model, self._args.steps)
            torch.save(model, path)
        return torch.load(path, weights_only=False)

    def narrow(self, level: float) -> nn.Module:
        def cut() -> nn.Module:
            model, prox = copy.deepcopy(self.task.dense), ts.GroupTopK(sparsity=level, scope="group")
            compress.prune(model, self.task.calibration, prox, exclude=self.task.exclude, multiple=32)
            return compress.shrink(model, self._example)

        return self.model(f"channels-{level}", cut)

    def by_torch_pruning(self, level: float) -> nn.Module:
        """Taylor's criterion is its best on validation data, in benchmarks.compress.channels."""
        from benchmarks.compress.channel_rivals import TorchPruning

        return self.model(f"torch-pruning-{level}", lambda: TorchPruning(self.task).cut("Taylor", level))

    def in_bits(self, make: Callable[[], nn.Module], grid: ts.Quantized) -> nn.Module:
        compress.quantize(model := copy.deepcopy(make()), self.task.calibration, grid, embeddings=True)
        return model

    def exported(self, name: str, make: Callable[[], nn.Module], int8: bool = False) -> Candidate:
        path = self._args.cache / f"{name}.onnx"
        if not path.exists():
            compress.export_onnx(make(), self._example, path, int8=int8)
        return Candidate.in_onnx_runtime(path, path.stat().st_size)

    def in_their_4_bits(self) -> Candidate:
        """ONNX Runtime's quantiser for 4 bits, with the embeddings, and with our groups and kernels."""
        from onnxruntime.quantization.matmul_nbits_quantizer import MatMulNBitsQuantizer

        path = self._args.cache / "their-4-bits.onnx"
        if not path.exists():
            options: Any = {
                "block_size": 32,
                "accuracy_level": 4,
                "op_types_to_quantize": ("MatMul", "Gather"),
            }
            quantizer = MatMulNBitsQuantizer(str(self._args.cache / "dense.onnx"), **options)
            quantizer.process()
            quantizer.model.save_model_to_file(str(path))
        return Candidate.in_onnx_runtime(path, path.stat().st_size)

    def in_torch(self, model: nn.Module) -> Candidate:
        compress.save(model, path := self._args.cache / "size.safetensors")
        return Candidate.in_torch(model, path.stat().st_size)

    def sparse(self, level: float) -> Candidate:
        model = self.model(f"weights-{level}", lambda: channels.single_weights(self.task, level))
        return self.in_torch(compress.to_sparse(model, self._example, min_sparsity=0.6, verbose=False))


def roads(shop: Workshop) -> list[Road]:
    def dense() -> nn.Module:
        return shop.task.dense

    found = [
        Road("torch", "float32", shop.in_torch(dense())),
        Road("torch", "bfloat16", shop.in_torch(copy.deepcopy(dense()).bfloat16())),
        Road("ONNX Runtime", "float32", shop.exported("dense", dense)),
        Road("ONNX Runtime", "int8", shop.exported("dense-int8", dense, int8=True)),
        Road("ONNX Runtime", "4 bits", shop.in_their_4_bits()),
    ]
    for level in 0.75, 0.833:  # which leave three and two of twelve heads
        narrow = functools.partial(shop.narrow, level)
        found.append(
            Road("our channels and int8", f"{level:.0%}", shop.exported(f"ours-{level}", narrow, True))
        )
        rival = functools.partial(shop.by_torch_pruning, level)
        found.append(
            Road("Torch-Pruning and int8", f"{level:.0%}", shop.exported(f"rival-{level}", rival, True))
        )
    for label, make in ("no cut", dense), ("75%", functools.partial(shop.narrow, 0.75)):
        quantized = functools.partial(shop.in_bits, make, ts.Quantized(4))
        found.append(Road("our channels and 4 bits", label, shop.exported(f"4-bits-{label}", quantized)))
    found.append(Road("our sparse layers", "90%", shop.sparse(0.9)))
    return found


def tokens(count: int, length: int) -> dict[str, torch.Tensor]:
    ids = torch.randint(1000, 20_000, (count, length))
    return {"input_ids": ids, "token_type_ids": torch.zeros_like(ids), "attention_mask": torch.ones_like(ids)}


class _AsModel(NamedTuple):
    """What `sentences.embeddings` can call."""

    candidate: Candidate

    def __call__(self, **batch: torch.Tensor) -> Any:
        return argparse.Namespace(last_hidden_state=self.candidate.run(batch).float())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--model", required=True, help="the folder or the hub name of MiniLM")
    parser.add_argument("--steps", type=int, default=400, help="those of each recovery")
    parser.add_argument("--bfloat16", action="store_true", help="recover under autocast")
    parser.add_argument("--cache", type=Path, default=Path("runs", "deployment"))
    parser.add_argument("--plot", type=Path, default=Path("runs", "deployment.png"))
    parser.add_argument("--rounds", type=int, default=15)
    args = parser.parse_args()
    args.cache.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.filterwarnings("ignore", "some layers cannot lose|Unwrapped parameters")

    shop = Workshop(args)
    found = {road.name: road for road in roads(shop)}
    seconds = []
    for shape in BATCHES:
        calls = {name: functools.partial(road.candidate.run, tokens(*shape)) for name, road in found.items()}
        seconds.append(interleaved_medians(calls, args.rounds, calls=10 if shape[0] == 1 else 1))
    rows, points = [], []
    for name, road in found.items():
        cosine, correlation = shop.task.score(_AsModel(road.candidate)).split(", ")
        speed = statistics.geometric_mean(each[BASELINE] / each[name] for each in seconds)
        latencies = [f"{1e3 * each[name]:.{2 if each[name] < 0.01 else 1}f}" for each in seconds]
        size = road.candidate.size / 1e6
        rows.append([name, correlation, cosine, f"{size:.1f}", *latencies, f"{speed:.2f}×"])
        print(*rows[-1], sep=" | ", flush=True)
        points.append(
            deployment_plot.Point(road.family, road.label, float(correlation), 1e3 * seconds[1][name], size)
        )
    shapes = [f"{count} × {length}, ms" for count, length in BATCHES]
    print(markdown_table(["road", "Spearman", "cosine", "MB", *shapes, "speed over int8"], rows))
    deployment_plot.draw(points, args.plot)


if __name__ == "__main__":
    main()
