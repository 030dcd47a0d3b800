"""The time of one optimizer step, beside torch's fused optimizers: python -m benchmarks.steps.step_time."""

import argparse
import functools
import itertools
import statistics
import warnings
from collections.abc import Callable

import torch
import torchvision
from torch import Tensor

import torch_splitting as ts
from benchmarks.timing import interleaved_medians, markdown_table
from examples.fashion_data import mlp

Step = Callable[[], object]

MODELS: dict[str, Callable[[], list[Tensor]]] = {
    "two layers": lambda: [*torch.nn.Linear(190, 200).parameters(), *torch.nn.Linear(200, 10).parameters()],
    "MLP": lambda: list(mlp().parameters()),
    "ResNet-18": lambda: list(torchvision.models.resnet18().parameters()),
    "200 small": lambda: [0.1 * torch.randn(256) for _ in range(200)],
}
# Small steps, so that a fixed gradient leaves the values ordinary however long it is applied.
LR, L1 = 1e-4, 1e-4
ALLOCATIONS = 7
NET = ts.L1L2(L1, 1e-5)
OPERATORS = [ts.Box(-1, 1), ts.MCP(L1, 3), ts.LogSum(L1, 0.1), ts.LHalf(L1), ts.GroupLasso(L1)]
OPERATORS += [ts.TopK(sparsity=0.9, scope="group")]


def with_gradients(template: list[Tensor], dtype: torch.dtype = torch.float32) -> list[Tensor]:
    params = [torch.nn.Parameter(tensor.detach().to(dtype, copy=True)) for tensor in template]
    for param in params:
        param.grad = 0.01 * torch.randn_like(param)
    return params


def fused_sgd(params: list[Tensor]) -> Step:
    return torch.optim.SGD(params, LR, momentum=0.9, fused=True).step


def by_hand(params: list[Tensor]) -> Step:
    """Fused SGD, then the fastest soft threshold that torch offers: one pass, in place."""
    sgd = fused_sgd(params)

    @torch.no_grad()
    def step() -> None:
        sgd()
        for param in params:
            torch.nn.functional.softshrink(param, LR * L1, out=param)  # type: ignore[call-arg]

    return step


def by_hand_textbook(params: list[Tensor]) -> Step:
    """Fused SGD, then the soft threshold as it is usually written."""
    sgd = fused_sgd(params)

    @torch.no_grad()
    def step() -> None:
        sgd()
        for param in params:
            param.copy_(param.sign() * (param.abs() - LR * L1).clamp_(min=0))

    return step


def rescheduled(params: list[Tensor]) -> Step:
    """SDR with another step size at every step, as under a scheduler."""
    optimizer = ts.SDR(params, LR, NET, weight_decay=1e-4, fused=True)
    sizes = itertools.cycle([LR, 0.9 * LR])

    def step() -> None:
        optimizer.param_groups[0]["lr"] = next(sizes)
        optimizer.step()

    return step


def measure(rivals: dict[str, Step], rounds: int, elements: int) -> dict[str, float]:
    return interleaved_medians(rivals, rounds, calls=3 if elements > 10**6 else 30, warmup=2)


def headline(name: str, threads: int, rounds: int) -> list[object]:
    template = MODELS[name]()
    elements = sum(tensor.numel() for tensor in template)
    rivals = {
        "sdr": ts.SDR(with_gradients(template), LR, NET, weight_decay=1e-4, fused=True).step,
        "rescheduled": rescheduled(with_gradients(template)),
        "plain": ts.SDR(with_gradients(template), LR, NET, weight_decay=1e-4, fused=False).step,
        "float16": ts.SDR(with_gradients(template, torch.float16), LR, NET, weight_decay=1e-4).step,
        "sgd": fused_sgd(with_gradients(template)),
        "softshrink": by_hand(with_gradients(template)),
        "textbook": by_hand_textbook(with_gradients(template)),
        "admm": ts.InertialADMM(with_gradients(template), LR, NET, weight_decay=1e-4, fused=True).step,
        "adamw": torch.optim.AdamW(with_gradients(template), LR, fused=True).step,
    }
    t = measure(rivals, rounds, elements)
    ratios = [
        t[rival] / t["sgd"] for rival in ("sdr", "rescheduled", "plain", "float16", "softshrink", "textbook")
    ]
    return [name, threads, f"{1e3 * t['sdr']:.3f}", *(f"{r:.2f}" for r in (*ratios, t["admm"] / t["adamw"]))]


def variants(rounds: int) -> list[list[object]]:
    template = MODELS["ResNet-18"]()
    channels_last = [t.to(memory_format=torch.channels_last) if t.dim() == 4 else t for t in template]
    rivals = {
        f"`{type(prox).__name__}`": ts.SDR(with_gradients(template), LR, prox).step for prox in OPERATORS
    }
    rivals |= {
        "`L1L2`, channels_last": ts.SDR(with_gradients(channels_last), LR, NET).step,
        "`L1L2`, bfloat16": ts.SDR(with_gradients(template, torch.bfloat16), LR, NET).step,
    }
    t = measure(
        rivals | {"sgd": fused_sgd(with_gradients(template))}, rounds, sum(map(torch.numel, template))
    )
    return [[name, f"{1e3 * t[name]:.2f}", f"{t[name] / t['sgd']:.2f}"] for name in rivals]


def adam_variants(rounds: int) -> list[list[object]]:
    """Take the median over several sets of tensors: where they lie in memory can change a time by a third."""
    runs = [adam_times(rounds) for _ in range(ALLOCATIONS)]
    rows = []
    for name in [name for name in runs[0] if name != "AdamW"]:
        seconds = statistics.median(run[name] for run in runs)
        ratio = statistics.median(run[name] / run["AdamW"] for run in runs)
        rows.append([name, f"{1e3 * seconds:.2f}", f"{ratio:.2f}"])
    return rows


def adam_times(rounds: int) -> dict[str, float]:
    template = MODELS["ResNet-18"]()
    top_k = functools.partial(ts.TopK, sparsity=0.9, scope="group")

    def step_with(prox: ts.Prox, feedback: float = 0) -> Step:
        params = with_gradients(template)
        groups = [{"params": [p for p in params if p.dim() > 1]}]
        groups += [{"params": [p for p in params if p.dim() == 1], "prox": None}]
        return ts.AdamSDR(groups, LR, prox, weight_decay=0.01, feedback=feedback).step

    model = torchvision.models.resnet18()
    for param in model.parameters():
        param.grad = 0.01 * torch.randn_like(param)
    rivals = {
        "`L1`": step_with(ts.L1(L1)),
        "`GroupLasso`": step_with(ts.GroupLasso(L1)),
        "a global `TopK`": step_with(top_k()),
        "the same, smooth and on a dense copy": step_with(top_k(power=2), feedback=1),
        "`sparse_optimizer`, which adds `balance`": ts.sparse_optimizer(
            model, 0.9, 10**4, lr=LR, ramp=0
        ).step,
    }
    adamw = torch.optim.AdamW(with_gradients(template), LR, fused=True).step
    return measure(rivals | {"AdamW": adamw}, rounds, sum(map(torch.numel, template)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--rounds", type=int, default=61)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", ".* has zeroed all of")  # the biases, which start at 0
    rows = []
    for name, threads in itertools.product(MODELS, args.threads):
        torch.set_num_threads(threads)
        rows.append(headline(name, threads, args.rounds))
    header = ["parameters", "threads", "SDR, ms", "SDR", "with a new step size", "plain torch", "float16"]
    header += ["SGD + `softshrink`", "SGD + textbook", "ADMM ÷ AdamW"]
    print(markdown_table(header, rows), end="\n\n")
    torch.set_num_threads(1)
    print(
        markdown_table(["SDR with", "ms", "÷ fused float32 SGD"], variants(args.rounds // 3 + 1)), end="\n\n"
    )
    print(markdown_table(["AdamSDR with", "ms", "÷ fused AdamW"], adam_variants(args.rounds // 6 + 1)))


if __name__ == "__main__":
    main()
