"""`compress.quantize` beside rounding and GPTQ on three pretrained models, on one thread.

python -m benchmarks.compress.few_bits encoder sentence-transformers/all-MiniLM-L6-v2 DATA
python -m benchmarks.compress.few_bits language HuggingFaceTB/SmolLM2-135M-Instruct DATA
python -m benchmarks.compress.few_bits images efficientnet DATA

DATA is a folder with stsb-en-train.csv and stsb-en-dev.csv, wikitext2-valid.txt and wikitext2-test.txt, and
imagenet-sample.zip. GPTQ's damping is chosen on validation data. Each time is that of one run.
"""

import argparse
import copy
import functools
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import torch_splitting as ts
from benchmarks import real_models, sentences
from benchmarks.compress import few_bits_rivals as rivals
from benchmarks.compress import one_shot, one_shot_language, one_shot_rivals
from benchmarks.timing import markdown_table
from torch_splitting import compress

DAMPINGS = (0.01, 0.1)
# Each level's grid, and whether a 2:4 pattern comes first.
Level = tuple[ts.Quantized, bool]


@dataclass
class Task:
    """A model, the blocks to quantise, and how to judge the result on test and on validation data."""

    dense: nn.Module
    blocks: Sequence[str]
    calibration: Sequence[Any]
    score: Callable[[nn.Module], str]
    loss: Callable[[nn.Module], float]
    levels: list[Level]

    def by_rival(self, method: Callable[..., Tensor], level: Level) -> nn.Module:
        """Return a copy with the blocks quantised. SparseGPT makes any pattern."""
        prox, is_sparse = level
        start = self.pruned(one_shot_rivals.sparse_gpt) if is_sparse else self.dense
        return one_shot.pruned(start, self.blocks, self.calibration, method, prox)

    def by_quantize(self, level: Level) -> nn.Module:
        prox, is_sparse = level
        model = self.pruned("tensor") if is_sparse else copy.deepcopy(self.dense)
        inside = tuple(f"{block}." for block in self.blocks)
        others = [name for name, _ in model.named_parameters() if not name.startswith(inside)]
        compress.quantize(model, self.calibration, prox, exclude=others, progress=False)
        return model

    def pruned(self, method: Any) -> nn.Module:
        return one_shot.pruned(self.dense, self.blocks, self.calibration, method, "2:4")


def encoder(name: str, data: Path) -> Task:
    dense, tokenizer = sentences.load(name)
    calibration, validation, score = one_shot.sentence_data(
        dense, tokenizer, data / "stsb-en-train.csv", data / "stsb-en-dev.csv"
    )
    aim = sentences.embeddings(dense, validation)

    def shown(model: nn.Module) -> str:
        cosine, correlation = score(model)
        return f"{1 - cosine:.4f}, {correlation:.1f}"

    def loss(model: nn.Module) -> float:
        return -float((sentences.embeddings(model, validation) * aim).sum())

    whole = copy.deepcopy(dense)
    compress.quantize(whole, calibration, ts.Quantized(4), embeddings=True, progress=False)
    with tempfile.TemporaryDirectory() as folder:
        compress.save(whole, path := Path(folder, "model.safetensors"))
        print(f"4 bits with the embeddings: {path.stat().st_size / 1e6:.1f} MB, {shown(whole)}")
    print("1 − cosine to the dense embedding, and Spearman's correlation")
    grids = [ts.Quantized(4), ts.Quantized(3, group_size=128), ts.Quantized(2, group_size=64)]
    levels = [(grid, False) for grid in grids] + [(ts.Quantized(4), True)]
    blocks = [f"encoder.layer.{place}" for place in range(len(dense.encoder.layer))]
    return Task(dense, blocks, calibration, shown, loss, levels)


def language(name: str, data: Path) -> Task:
    dense, tokenizer = real_models.language_model(name)
    dense.config.use_cache = False
    calibration, validation, test = one_shot_language.rows_of(tokenizer, data)
    expected = [one_shot_language.log_probabilities(dense, row) for row in test]

    def shown(model: nn.Module) -> str:
        return "{:.1f}, {:.3f}".format(*one_shot_language.scores(model, test, expected))

    print("perplexity, and KL divergence from the dense model")
    levels = [(ts.Quantized(bits, group_size=64), False) for bits in (3, 2)]
    blocks = [f"model.layers.{place}" for place in range(len(dense.model.layers))]
    return Task(
        dense, blocks, calibration, shown, lambda model: real_models.perplexity(model, validation), levels
    )


class ImageTask(Task):
    """The rivals take one convolution at a time, since these pad for themselves and some are depthwise."""

    def by_rival(self, method: Callable[..., Tensor], level: Level) -> nn.Module:
        model = copy.deepcopy(self.dense)
        for block in [model._conv_stem, *model._blocks, model._conv_head]:
            rivals.quantize_convolutions(model, block, self.calibration, method, level[0])
        return model

    def by_quantize(self, level: Level) -> nn.Module:
        model = copy.deepcopy(self.dense)
        compress.quantize(model, self.calibration, level[0], exclude="_fc", progress=False)
        return model


def images(name: str, data: Path) -> Task:
    warnings.filterwarnings("ignore", "fewer samples reached")
    dense, archive = real_models.efficientnet(), data / "imagenet-sample.zip"
    *calibration, validation = real_models.images(archive, "calibration")[0].split(25)
    test, labels = real_models.images(archive, "test")

    @torch.no_grad()
    def predicted(model: nn.Module, inputs: Tensor) -> Tensor:
        return torch.cat([model(batch).log_softmax(1) for batch in inputs.split(25)])

    def divergence(found: Tensor, target: Tensor) -> float:
        return float(nn.functional.kl_div(found, target, reduction="batchmean", log_target=True))

    expected, aim = predicted(dense, test), predicted(dense, validation)

    def shown(model: nn.Module) -> str:
        found = predicted(model, test)
        return f"{100 * (found.argmax(1) == labels).float().mean():.1f}, {divergence(found, expected):.3f}"

    def loss(model: nn.Module) -> float:
        return divergence(predicted(model, validation), aim)

    print("accuracy, and KL divergence from the dense model")
    levels = [(ts.Quantized(4), False), (ts.Quantized(4, group_size=None), False)]
    return ImageTask(dense, [], calibration, shown, loss, levels)


def timed(make: Callable[[], nn.Module]) -> tuple[nn.Module, float]:
    start = time.perf_counter()
    return make(), time.perf_counter() - start


def row(task: Task, level: Level) -> list[str]:
    prox, is_sparse = level
    methods = [functools.partial(rivals.gptq, damping=damping) for damping in DAMPINGS]
    tried = [timed(functools.partial(task.by_rival, method, level)) for method in methods]
    theirs, their_seconds = min(tried, key=lambda pair: task.loss(pair[0]))
    ours, our_seconds = timed(functools.partial(task.by_quantize, level))
    models = task.by_rival(rivals.nearest, level), theirs, ours
    title = f"{'2:4 and ' * is_sparse}{prox.bits} bits, groups of {prox.group_size or 'a whole output'}"
    return [title, *map(task.score, models), f"{our_seconds:.0f} s, {our_seconds / their_seconds:.1f}×"]


def main() -> None:
    tasks = {"encoder": encoder, "language": language, "images": images}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("model")
    parser.add_argument("data", type=Path)
    args = parser.parse_args()
    torch.set_num_threads(1)
    task = tasks[args.task](args.model, args.data)
    print(f"dense: {task.score(task.dense)}", flush=True)
    rows = []
    for level in task.levels:
        rows.append(row(task, level))
        print(*rows[-1], sep=" | ", flush=True)
    print(markdown_table(["grid", "rounding", "GPTQ", "`quantize`", "time, and over GPTQ's"], rows))


if __name__ == "__main__":
    main()
