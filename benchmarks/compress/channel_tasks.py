"""Four trained models to cut channels from, each with its data and its score."""

import argparse
import copy
import functools
import random
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from scipy.stats import spearmanr
from torch import Tensor, nn

from benchmarks import real_models, sentences
from benchmarks.compress import one_shot_language as language
from benchmarks.training import target_rivals, target_tasks
from examples import fashion_data


@dataclass
class Task:
    """A model, and how it is cut and judged.

    Attributes:
        dense: The trained model.
        calibration: The batches of `prune`, and of a rival's criterion.
        recovery: Those of `recover`.
        steps: The steps of `recover`.
        exclude: The layers whose outputs stay whole.
        score: A model's figures on test data.
        merit: Its figure on validation data. Higher is better.
        logits: As in `recover`.
        heads: For a rival, the number of heads of each projection.
    """

    dense: nn.Module
    calibration: Sequence[Any]
    recovery: Sequence[Any]
    steps: int
    exclude: list[str]
    score: Callable[[nn.Module], str]
    merit: Callable[[nn.Module], float]
    logits: bool | None = None
    heads: dict[str, int] = field(default_factory=dict)


def named(model: nn.Module, *endings: str) -> list[str]:
    return [name for name, _ in model.named_modules() if name.endswith(endings)]


def minilm(args: argparse.Namespace) -> Task:
    """Heads and hidden units. The score is the cosine to the dense embedding, and Spearman's correlation."""
    dense, tokenizer = sentences.load(args.model)
    train = real_models.read_pairs(args.data / "stsb-en-train.csv")
    test = sorted(real_models.read_pairs(args.data / "stsb-en-dev.csv"), key=lambda row: len(row[0] + row[1]))
    held_out = sorted((row[0] for row in train[-256:]), key=len)
    texts = {sentence for row in train[:-256] for sentence in row[:2]}.difference(held_out)
    by_length = sorted(texts, key=lambda text: (len(tokenizer(text)["input_ids"]), zlib.crc32(text.encode())))
    recovery = sentences.batches(tokenizer, by_length, 24)
    random.Random(0).shuffle(recovery)
    validation = sentences.batches(tokenizer, held_out)
    pairs = sentences.batches(tokenizer, [sentence for row in test for sentence in row[:2]])
    aim, expected = (
        sentences.embeddings(dense, validation),
        functools.cache(lambda: sentences.embeddings(dense, pairs)),
    )

    def score(model: nn.Module) -> str:
        found = sentences.embeddings(model, pairs)
        correlation = spearmanr((found[::2] * found[1::2]).sum(1), [float(row[2]) for row in test]).statistic
        return f"{(found * expected()).sum(1).mean():.3f}, {100 * correlation:.1f}"

    def merit(model: nn.Module) -> float:
        return float((sentences.embeddings(model, validation) * aim).sum(1).mean())

    calibration = sentences.batches(tokenizer, sorted((row[0] for row in train[:512]), key=len))
    heads = dict.fromkeys(named(dense, "query", "key", "value"), dense.config.num_attention_heads)
    return Task(dense, calibration, recovery, 800, named(dense, "output.dense"), score, merit, heads=heads)


def smollm2(args: argparse.Namespace) -> Task:
    """The MLPs' units. The score is the perplexity."""
    dense, tokenizer = real_models.language_model(args.model)
    dense.config.use_cache = False
    rows = real_models.token_rows(tokenizer, args.data / "wikitext2-valid.txt", 132, language.LENGTH)
    rows = rows[torch.randperm(len(rows))]
    validation, calibration, recovery = rows[:4], rows[4:36], rows[4:]
    test = real_models.token_rows(
        tokenizer, args.data / "wikitext2-test.txt", language.TEST_ROWS, language.LENGTH
    )
    return Task(
        dense,
        calibration.split(2),
        recovery.split(1),
        60,
        named(dense, "q_proj", "k_proj", "v_proj", "o_proj", "down_proj", "lm_head"),
        lambda model: f"{real_models.perplexity(model, test):,.1f}",
        lambda model: -real_models.perplexity(model, validation),
    )


def efficientnet(args: argparse.Namespace) -> Task:
    """The expanded channels. The score is the accuracy. Recovery sees varied crops of the same images."""
    from torchvision.transforms import v2

    dense = real_models.efficientnet().to(memory_format=torch.channels_last)
    images, _ = real_models.images(args.data / "imagenet-sample.zip", "calibration")
    test = real_models.images(args.data / "imagenet-sample.zip", "test")
    images = images[torch.randperm(len(images))]
    known = images[: 100 if args.search else None]
    crop = v2.Compose([v2.RandomResizedCrop(224, scale=(0.2, 1)), v2.RandomHorizontalFlip()])

    def varied(image: Tensor) -> Tensor:
        """So few images show few features. Other colours and turns wake those of other classes."""
        swaps, turns, inverts = torch.rand(3) < torch.tensor([0.5, 0.5, 0.2])
        image = crop(image)[torch.randperm(3) if swaps else ...]
        image = image.rot90(int(torch.randint(1, 4, ())) if turns else 0, (1, 2))
        return -image if inverts else image

    recovery = [torch.stack([varied(x) for x in known[torch.randperm(len(known))[:6]]]) for _ in range(258)]
    for head in dense._conv_head, dense._fc:  # so few images cannot determine them
        head.requires_grad_(False)
    return Task(
        dense,
        known.split(5),
        recovery,
        250,
        named(dense, "_conv_stem", "_project_conv", "_conv_head", "_fc"),
        lambda model: f"{real_models.accuracy(model, *test):.1f}",
        closeness(dense, images[100:]),
    )


def cnn(args: argparse.Namespace) -> Task:
    """Every set of the residual CNN, which is trained here. The score is the accuracy."""
    task = target_tasks.TASKS["CNN"]
    problem = task.make(argparse.Namespace(data=args.fashion), "validation")
    step = target_rivals.dense(problem.model, task, 0, "AdamW", **task.starts["AdamW"])
    for _ in range(task.steps):
        problem.model.zero_grad()
        next(problem.losses).backward()
        step()
    dense = copy.deepcopy(problem.model).eval()
    train, test = fashion_data.load(args.fashion)
    images = train.tensors[0]
    return Task(
        dense,
        images[:512].split(64),
        images[:32768].split(64),
        500,
        [str(len(dense) - 1)],
        lambda model: f"{100 * fashion_data.accuracy(model, test):.1f}",
        closeness(dense, images[-1000:]),
        logits=True,
    )


@torch.no_grad()
def closeness(dense: nn.Module, images: Tensor) -> Callable[[nn.Module], float]:
    """Return a function that gives minus the KL divergence of a classifier from the dense one."""
    expected = dense(images).softmax(1)

    @torch.no_grad()
    def merit(model: nn.Module) -> float:
        return -float(nn.functional.kl_div(model(images).log_softmax(1), expected, reduction="batchmean"))

    return merit


TASKS = {"minilm": minilm, "smollm2": smollm2, "efficientnet": efficientnet, "cnn": cnn}
