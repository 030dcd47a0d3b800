"""The default step size of `sparse_optimizer` on three pretrained models, beside shorter and longer ones.

python -m benchmarks.training.fine_tuning_step minilm DATA --model sentence-transformers/all-MiniLM-L6-v2
python -m benchmarks.training.fine_tuning_step smollm2 DATA --model HuggingFaceTB/SmolLM2-135M-Instruct
python -m benchmarks.training.fine_tuning_step efficientnet DATA

DATA is a folder with stsb-en-train.csv, stsb-en-dev.csv, wikitext2-valid.txt, wikitext2-test.txt and
imagenet-sample.zip. Each run takes a few minutes on one thread.
"""

import argparse
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from scipy.stats import spearmanr
from torch import Tensor, nn

import torch_splitting as ts
from benchmarks import real_models, sentences
from benchmarks.timing import markdown_table
from benchmarks.training.target_tasks import Problem


def minilm(args: argparse.Namespace) -> Problem:
    """Fit the cosine of two sentences to their similarity. The score is Spearman's correlation."""
    model, tokenizer = sentences.load(args.model)
    train = real_models.read_pairs(args.data / "stsb-en-train.csv")
    held_out = real_models.read_pairs(args.data / "stsb-en-dev.csv")[:500]

    def cosines(pairs: list[list[str]]) -> Tensor:
        texts = [sentence for pair in pairs for sentence in pair[:2]]
        (batch,) = sentences.batches(tokenizer, texts, size=len(texts))
        sums = (model(**batch).last_hidden_state * batch["attention_mask"][..., None]).sum(1)
        return torch.cosine_similarity(sums[::2], sums[1::2])

    def losses() -> Iterator[Tensor]:
        for first in itertools.count(0, 12):
            pairs = train[first : first + 12]
            similarities = torch.tensor([float(pair[2]) / 5 for pair in pairs])
            yield nn.functional.mse_loss(cosines(pairs), similarities)

    @torch.no_grad()
    def score() -> float:
        found = torch.cat([cosines(held_out[first : first + 20]) for first in range(0, 500, 20)])
        return 100 * spearmanr(found, [float(pair[2]) for pair in held_out]).statistic

    return Problem(model, losses(), score)


def smollm2(args: argparse.Namespace) -> Problem:
    """Predict the next token of WikiText-2. The score is the perplexity, so lower is better."""
    model, tokenizer = real_models.language_model(args.model)
    train = real_models.token_rows(tokenizer, args.data / "wikitext2-valid.txt", 2 * 60, 96)
    held_out = real_models.token_rows(tokenizer, args.data / "wikitext2-test.txt", 24, 96)
    batches = train[torch.randperm(len(train))].split(2)
    losses = (model(rows, labels=rows, use_cache=False).loss for rows in batches)
    return Problem(model, losses, lambda: real_models.perplexity(model, held_out))


def efficientnet(args: argparse.Namespace) -> Problem:
    """Match the dense model's answers on random crops of 125 images. The score is the accuracy on others."""
    from torchvision.transforms import v2

    model, teacher = real_models.efficientnet(), real_models.efficientnet()
    train, _ = real_models.images(args.data / "imagenet-sample.zip", "calibration")
    held_out = real_models.images(args.data / "imagenet-sample.zip", "test")
    crop = v2.Compose([v2.RandomResizedCrop(160, scale=(0.3, 1)), v2.RandomHorizontalFlip()])
    for network in (model, teacher):
        network.to(memory_format=torch.channels_last)
    for module in model.train().modules():
        if isinstance(module, nn.BatchNorm2d):
            module.momentum = 0.1  # torch's default; at the model's 0.01 the statistics lag a short run

    def losses() -> Iterator[Tensor]:
        while True:
            inputs = torch.stack([crop(image) for image in train[torch.randperm(len(train))[:12]]])
            with torch.no_grad():
                targets = teacher(inputs).softmax(1)
            yield nn.functional.cross_entropy(model(inputs), targets)

    return Problem(model, losses(), lambda: real_models.accuracy(model.eval(), *held_out))


# Each task with its number of steps and its sparsity.
TASKS: dict[str, tuple[Callable[[argparse.Namespace], Problem], int, float]] = {
    "minilm": (minilm, 200, 0.7),
    "smollm2": (smollm2, 60, 0.5),
    "efficientnet": (efficientnet, 200, 0.5),
}


def fine_tuned(args: argparse.Namespace, factor: float) -> tuple[float, float]:
    """Return the step size that is this multiple of the default, and the score after a run with it."""
    make, steps, sparsity = TASKS[args.task]
    torch.manual_seed(0)
    problem = make(args)
    lr = factor * ts.sparse_optimizer(problem.model, sparsity, steps).defaults["lr"]
    optimizer = ts.sparse_optimizer(problem.model, sparsity, steps, lr=lr)
    for loss in itertools.islice(problem.losses, steps):
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
    return lr, problem.score()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("data", type=Path)
    parser.add_argument("--model", help="the folder or the hub name of MiniLM or SmolLM2")
    parser.add_argument("--factors", type=float, nargs="+", default=[0.3, 1, 3])
    args = parser.parse_args()
    if args.model is None and args.task != "efficientnet":
        parser.error(f"{args.task} needs --model")
    torch.set_num_threads(1)
    rows = []
    for factor in args.factors:
        lr, score = fine_tuned(args, factor)
        rows.append([f"{factor:g}×", f"{lr:.1e}", f"{score:.1f}"])
    print(markdown_table(["multiple of the default", "lr", "score"], rows))


if __name__ == "__main__":
    main()
