"""The table of optimizers that the shared suite runs on, and a small problem for them."""

import copy
import io
from collections.abc import Callable
from dataclasses import dataclass, field

import torch

import torch_splitting as ts


@dataclass(frozen=True)
class Case:
    name: str
    optimizer: type
    options: dict = field(default_factory=dict)
    bad: tuple = ()  # (option, value) pairs that must be refused
    uses_gradients: bool = True

    def build(self, params, **options):
        return self.optimizer(params, **self.options | options)

    @property
    def needs_closure(self):
        return not self.uses_gradients or "gradient_at" in self.options or "armijo" in self.options.values()

    def __str__(self):
        return self.name


NET = ts.L1L2(0.02, 0.01)
BAD = (("lr", -0.1), ("lr", float("nan")), ("lr", "fast"), ("momentum", 1.0), ("weight_decay", -1.0))
BAD += (("prox", 3), ("fused", "yes"))

HALF = ts.TopK(sparsity=0.5, scope="group")
AIDS = {"precondition": True, "feedback": 0.99, "regrowth": 0.5, "weight_decay": 0.01}
BAD_AIDS = (("precondition", "rms"), ("eps", 0.0), ("feedback", 1.5), ("regrowth", 0.0), ("regrowth", 2.0))

PROXIMAL = [
    Case("SDR", ts.SDR, {"lr": 0.2, "prox": NET, "weight_decay": 0.01}, (*BAD, ("gradient_at", "y"))),
    Case("SDR-at-x", ts.SDR, {"lr": 0.2, "prox": NET, "weight_decay": 0.01, "gradient_at": "x"}),
    Case("SDR-top-k", ts.SDR, {"lr": 0.2, "prox": HALF}),
    Case("ProxSGD", ts.ProxSGD, {"lr": 0.1, "prox": NET, "weight_decay": 0.01}, BAD),
    Case("ProxSGD-momentum", ts.ProxSGD, {"lr": 0.05, "prox": NET, "momentum": 0.8}),
    Case(
        "InertialADMM",
        ts.InertialADMM,
        {"lr": 0.2, "prox": NET, "weight_decay": 0.01},
        (*BAD, ("rho", 0.0), ("inertia", 1.5), ("mu", -1.0), ("adaptive", "eta")),
    ),
    Case("InertialADMM-adaptive", ts.InertialADMM, {"lr": 0.2, "prox": NET, "rho": 0.01, "adaptive": True}),
]
BAD_LINE = (
    ("constraint", 3),
    ("step_rule", "exact"),
    ("lipschitz", 0.0),
    ("shrink", 1.0),
    ("momentum", "up"),
)
BAD_THEORY = (("steps", 0), ("policy", "flat"), ("lipschitz", 0.0), ("sigma", -1.0), ("seed", 0.5))
BAD_PROBE = (("prox", 3), ("smoothing", 0.0), ("directions", 0), ("difference", "backward"))
FALLING = {"steps": 10_000, "policy": "falling", "lipschitz": 5.0, "sigma": 0.5, "seed": 1}
AIDED = [
    Case("SDR-aided", ts.SDR, {"lr": 0.05, "prox": HALF, **AIDS}, BAD_AIDS),
    Case("InertialADMM-aided", ts.InertialADMM, {"lr": 0.05, "prox": HALF, "rho": 10.0, **AIDS}, BAD_AIDS),
]
SMOOTH = ts.TopK(sparsity=0.5, scope="group", power=2)
ADAM = [
    Case(
        "AdamSDR",
        ts.AdamSDR,
        {"lr": 0.02, "prox": NET, "weight_decay": 0.01},
        (*BAD[:3], *BAD[4:], ("betas", 0.9)),
    ),
    Case(
        "AdamSDR-smooth",
        ts.AdamSDR,
        {"lr": 0.02, "prox": SMOOTH, "feedback": 1, "regrowth": 0.5},
        BAD_AIDS[1:],
    ),
    Case("AdamSDR-ball", ts.AdamSDR, {"lr": 0.02, "prox": ts.L2Ball(1.0)}),
]
CASES = [
    *PROXIMAL,
    *AIDED,
    *ADAM,
    Case(
        "FrankWolfe",
        ts.FrankWolfe,
        {"constraint": ts.L1Ball(4.0), "momentum": 0.5, "step_rule": "classic"},
        BAD[:4] + BAD_LINE,
    ),
    Case("FrankWolfe-armijo", ts.FrankWolfe, {"constraint": ts.L2Ball(1.0), "step_rule": "armijo"}),
    Case("FrankWolfe-short", ts.FrankWolfe, {"constraint": ts.LinfBall(0.1), "step_rule": "short"}),
    Case("RSG", ts.RSG, {"prox": NET, **FALLING}, BAD + BAD_THEORY),
    Case("RSGF", ts.RSGF, {"lr": 0.02, "prox": NET, "seed": 0}, BAD[:3] + BAD_THEORY + BAD_PROBE, False),
    Case("RSGF-falling", ts.RSGF, {"directions": 2, **FALLING}, (), False),
]


def make_params(dtype=torch.float32):
    generator = torch.Generator().manual_seed(0)
    return [torch.nn.Parameter((0.1 * torch.randn(s, generator=generator)).to(dtype)) for s in [(5, 4), (5,)]]


def loss_of(params, step=0):
    """A least-squares loss on the minibatch of this step, drawn without the global generator."""
    weight, bias = (p.to(torch.promote_types(p.dtype, torch.float32)) for p in params)
    inputs = torch.randn(16, 4, generator=torch.Generator().manual_seed(step)).to(weight.dtype)
    targets = inputs @ torch.linspace(-0.5, 0.5, 20, dtype=weight.dtype).view(4, 5) + 0.2
    return (inputs @ weight.T + bias - targets).square().sum(1).mean() / 2


def closure_for(optimizer, loss: Callable):
    def closure():
        optimizer.zero_grad()
        value = loss()
        if value.requires_grad:  # a zeroth-order method runs it without a graph
            value.backward()
        return value

    return closure


def train(optimizer, params, steps, scheduler=None):
    for step in steps if isinstance(steps, range) else range(steps):
        optimizer.step(closure_for(optimizer, lambda step=step: loss_of(params, step)))
        if scheduler is not None:
            scheduler.step()


def through_a_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def copies(params):
    return [torch.nn.Parameter(p.detach().clone()) for p in params]


def everything(optimizer):
    """A deep copy of all that a refused call must leave alone."""
    params = [p.detach() for group in optimizer.param_groups for p in group["params"]]
    return copy.deepcopy([params, optimizer.state_dict()])


def assert_identical(a, b):
    if isinstance(a, dict):
        assert a.keys() == b.keys()
        assert_identical([a[key] for key in a], [b[key] for key in a])
    elif isinstance(a, list | tuple):
        for left, right in zip(a, b, strict=True):
            assert_identical(left, right)
    elif isinstance(a, torch.Tensor):
        torch.testing.assert_close(a, b, rtol=0, atol=0, equal_nan=True)
    else:
        assert a == b
