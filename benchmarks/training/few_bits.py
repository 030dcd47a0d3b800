"""Training with ternary and 2-bit weights, beside the straight-through estimator and torchao's PARQ.

python -m benchmarks.training.few_bits tinyshakespeare.txt

Every method ends on grids of the same kind, one for each output, and gets the same search for its step size
on validation data. It takes about an hour of one core. Finished runs are kept in --cache.
"""

import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import torch_splitting as ts
from benchmarks.timing import markdown_table
from benchmarks.training import target_rivals as rivals
from benchmarks.training.target_rivals import Step
from benchmarks.training.target_search import for_each_task, merit_of, score, search
from benchmarks.training.target_tasks import GRID_TASKS, TASKS, Task, grid_of

SEEDS = 1, 2, 3
BUDGET = 3  # validation runs for each method, task and number of bits
HARDENING = 0.9  # the share of the run over which PARQ anneals, as ours does


def clip_(copy: Tensor, weight: Tensor) -> None:
    """Keep a dense copy near its grid's range, without which the rivals do much worse."""
    limit = 1.5 * weight.abs().amax(list(range(1, weight.dim())), keepdim=True)
    copy.clamp_(-limit, limit)


def straight_through(model: nn.Module, task: Task, bits: float, lr: float, decay: float) -> Step:
    """AdamW moves a dense copy by the gradient at its projection (Courbariaux et al., 2015)."""
    groups = rivals.groups_of(model, task, decay)
    weights, copies = groups[0]["params"], [weight.detach().clone() for weight in groups[0]["params"]]
    optimizer = rivals.base_optimizer([groups[0] | {"params": copies}, *groups[1:]], "AdamW", lr)
    descend, grid = rivals.scheduled(optimizer, task.steps, linear=True), grid_of(bits)

    @torch.no_grad()
    def step() -> None:
        for weight, copy in zip(weights, copies, strict=True):
            copy.grad = weight.grad
        descend()
        for weight, copy in zip(weights, copies, strict=True):
            clip_(copy, weight.copy_(grid.project(copy)))

    return step


def parq(model: nn.Module, task: Task, bits: float, lr: float, decay: float) -> Step:
    """Torchao's QuantOptimizer with ProxPARQ. Its own 2-bit levels lack 0, so it gets our search for them."""
    from torchao.prototype.parq.optim import ProxPARQ, QuantOptimizer
    from torchao.prototype.parq.quant import Quantizer

    prox = grid_of(bits)

    class OurLevels(Quantizer):
        def get_quant_size(self, b: int) -> int:
            return prox.levels.top + 1

        def quantize(self, p: Tensor, b: int, dim: int | None = None) -> tuple[Tensor, Tensor]:
            rounded = prox.project(p)
            grid = prox.grid_of(rounded)
            return rounded, ((torch.arange(grid.top + 1) - grid.zero_points) * grid.scales)[:, 0]

    model.to(memory_format=torch.contiguous_format)  # it takes views of the weights
    groups = rivals.groups_of(model, task, decay)
    groups[0]["quant_bits"] = 2
    optimizer = rivals.base_optimizer(groups, "AdamW", lr)
    annealing = ProxPARQ(0, round(HARDENING * task.steps))
    wrapper = QuantOptimizer(optimizer, OurLevels(), annealing, quant_per_channel=True)

    @torch.no_grad()
    def step() -> None:
        wrapper.step()
        for weight in groups[0]["params"]:
            clip_(optimizer.state[weight]["latent"], weight)

    return rivals.scheduled(optimizer, task.steps, linear=True, step=step)


def ours(model: nn.Module, task: Task, bits: float, lr: float, decay: float) -> Step:
    options = {"exclude": task.exclude, "lr": lr, "weight_decay": decay}
    return ts.sparse_optimizer(model, 0, task.steps, quantized=grid_of(bits), **options).step


def dense(model: nn.Module, task: Task, bits: float, lr: float, decay: float) -> Step:
    return rivals.dense(model, task, 0, "AdamW", lr, decay, linear=True)


METHODS = {"straight through": straight_through, "PARQ": parq, "`sparse_optimizer`": ours}


def scores(args: Any, task: str, bits: float, build: Callable[..., Step]) -> list[float]:
    """Return the test scores of a method, with the settings that its search finds."""
    _, settings = search(merit_of(args, task, bits, build), TASKS[task].starts["AdamW"], BUDGET)
    return [score(args, task, bits, build, settings, seed) for seed in SEEDS]


def rows(args: Any, task: str) -> list[list[str]]:
    def shown(values: list[float]) -> str:
        digits = 3 if TASKS[task].sign < 0 else 2
        return f"{statistics.mean(values):.{digits}f} ± {statistics.stdev(values):.{digits}f}"

    table, unlimited = [], scores(args, task, 0, dense)
    for bits in TASKS[task].levels:
        found = [scores(args, task, bits, build) for build in METHODS.values()]
        plain, _, own = map(statistics.mean, found)
        share = (own - plain) / (statistics.mean(unlimited) - plain)
        table.append([task, str(bits), *map(shown, [*found, unlimited]), f"{share:.0%}"])
    return table


def main() -> None:
    parts = for_each_task(rows, __doc__, GRID_TASKS, Path("runs", "few_bits.jsonl"))
    header = ["task", "bits", *METHODS, "dense", "of the way to dense"]
    print(markdown_table(header, [row for part in parts for row in part]))


if __name__ == "__main__":
    main()
