"""Times a step of FrankWolfe and of RSGF against what one would use or write in their place.

Run `python -m benchmarks.steps.frank_wolfe_rsgf`.
"""

import argparse
from collections.abc import Callable

import torch
from torch import Tensor

from benchmarks.timing import interleaved_medians, markdown_table
from torch_splitting import RSGF, FrankWolfe, L1Ball, NuclearBall, ProxSGD
from torch_splitting.prox import Set


def constrained_steps(constraint: Set, size: int) -> dict[str, Callable[[], object]]:
    """Return a step of each method towards a noisy matrix of rank 5 that lies outside the set."""
    target = torch.randn(size, 5) @ torch.randn(5, size) + torch.randn(size, size)

    def stepper(build: Callable[[list[Tensor]], torch.optim.Optimizer]) -> Callable[[], object]:
        x = torch.zeros(size, size)
        optimizer = build([x])

        def step() -> None:
            x.grad = x - target
            optimizer.step()

        return step

    return {
        "ours": stepper(lambda params: FrankWolfe(params, constraint)),
        "projected": stepper(lambda params: ProxSGD(params, 0.5, constraint)),
    }


def zeroth_order_steps(tensors: int, size: int) -> dict[str, Callable[[], object]]:
    """Return central-difference steps with a loss that costs nothing, so that only the optimizer is timed."""
    params, generator = [torch.randn(size, size) for _ in range(tensors)], torch.Generator()
    optimizer = RSGF(params, lr=1e-6, difference="central")

    def loss() -> float:
        return params[0][0, 0].item()

    def step(move: Callable[[float], None]) -> None:
        move(1e-3)
        ahead = loss()
        move(-2e-3)
        move(1e-3 - 1e-6 * (ahead - loss()) / 2e-3)

    def redraw(amount: float) -> None:
        generator.manual_seed(0)
        for param in params:
            param.add_(torch.randn(param.shape, generator=generator), alpha=amount)

    def stored() -> None:
        directions = [torch.randn(param.shape, generator=generator) for param in params]
        step(lambda amount: torch._foreach_add_(params, directions, alpha=amount))

    return {"ours": lambda: optimizer.step(loss), "redrawn": lambda: step(redraw), "stored": stored}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1000, help="the rows and columns of a matrix")
    parser.add_argument("--rounds", type=int, default=15)
    args = parser.parse_args(argv)
    torch.manual_seed(0)
    rows = []
    for constraint in (NuclearBall(2.0 * args.size), L1Ball(2.0 * args.size)):
        times = interleaved_medians(constrained_steps(constraint, args.size), args.rounds)
        cells = [f"{1e3 * seconds:.1f}" for seconds in times.values()]
        rows.append([type(constraint).__name__, *cells, f"{times['ours'] / times['projected']:.2f}"])
    print(markdown_table(["set", "FrankWolfe, ms", "projected gradient, ms", "ratio"], rows), end="\n\n")
    times = interleaved_medians(zeroth_order_steps(10, args.size), args.rounds)
    labels = {"ours": "RSGF", "redrawn": "plain loop, u drawn again", "stored": "plain loop, u stored"}
    rows = [[labels[name], f"{1e3 * t:.0f}", f"{times['ours'] / t:.2f}"] for name, t in times.items()]
    print(markdown_table(["step", "ms", "RSGF's ratio to it"], rows))


if __name__ == "__main__":
    main()
