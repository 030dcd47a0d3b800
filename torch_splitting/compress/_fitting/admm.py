"""Least squares under a limit on the nonzeros, by ADMM with a growing penalty.

With H = XᵀX + δI and C = YᵀX + δW₀, in variables that give H a unit diagonal::

    W ← (C + ρ(Z − U))(H + ρI)⁻¹,    Z ← project(W + U),    U ← U + W − Z

A small ρ lets the support move, and a large one settles it. ρ rises in a few stages, so that an iteration is
one product with a matrix that is inverted once a stage. That matrix is definite even where XᵀX is singular.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_splitting._core.conjugate_gradients import conjugate_gradient
from torch_splitting.compress._fitting import exchange
from torch_splitting.compress._fitting.regression import Problem
from torch_splitting.prox import NMSparsity, TopK

Limit = TopK | NMSparsity

# H has a mean eigenvalue of 1. Far below that, W is nearly the dense fit. Above it, W stays close to Z.
FIRST_RHO, LAST_RHO = 0.05, 2.0
# Each stage costs an inversion, and each step a product. More of either gained little on MiniLM.
STAGES, STEPS_A_STAGE = 4, 5
RAMP = 0.2  # the share of the steps over which the limit comes in, so that early cuts can be made up for
DAMPING = 0.1  # δ over the mean of H's diagonal, with as many samples as columns; more samples need less
# With this many samples for each column, the samples alone should decide the refit. It keeps this share of δ.
PLENTY, LEAST_DAMPING = 30, 1e-3
REFIT_STEPS = 6  # of conjugate gradients, which start close to the solution
REFIT_TOLERANCE = 1e-5  # about what float32 can reach
# A layer whose step takes fewer multiply-adds than this costs next to nothing, so it gets more of them.
CHEAP, MOST_EFFORT = 2e7, 4
NARROW = 5e6  # outputs × columns³, up to which single exchanges of weights are affordable as well
ROUNDINGS = 10  # the least eigenvalue of a matrix that is to be inverted, in units of its own rounding


class Schedule(NamedTuple):
    """How ρ rises: by equal factors, in stages of so many steps."""

    first_rho: float
    last_rho: float
    stages: int
    steps_a_stage: int

    @property
    def steps(self) -> int:
        """The number of steps in all."""
        return self.stages * self.steps_a_stage


def scaled(problem: Problem, dense: Tensor, damping: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return H and C for the variable W·diag(column scales), and those scales, in the dtype of δ."""
    gram, cross = problem.gram.to(damping.dtype), problem.cross.to(damping.dtype)
    column_scales = (gram.diagonal(dim1=1, dim2=2).clamp(min=0) + damping).sqrt()[:, None]
    hessian = gram / column_scales / column_scales.mT
    hessian.diagonal(dim1=1, dim2=2).fill_(1)
    return hessian, (cross + damping[:, None] * dense) / column_scales, column_scales


def effort_for(dense: Tensor) -> int:
    """Return how many times the usual number of steps a layer can afford."""
    return max(1, min(int(CHEAP / (dense.numel() * dense.shape[2])), MOST_EFFORT))


def solve(problem: Problem, dense: Tensor, limit: Limit, taps: int, row_scales: Tensor | None) -> Tensor:
    """Return a matrix within the limit that fits the problem well.

    Args:
        problem: What to fit.
        dense: The matrix W₀ to start from, and to stay near where the samples say nothing.
        limit: The set of sparse matrices.
        taps: The columns that belong to one input channel, which an N:M pattern runs across.
        row_scales: How much an error in each output matters, if not all alike.
    """
    columns = dense.shape[2]
    damping = damping_for(problem)
    hessian, target, column_scales = scaled(problem, dense, damping)
    rows = 1 if row_scales is None else row_scales  # each row of the variable has its own scale too
    target *= rows

    effort = effort_for(dense)
    schedule = Schedule(FIRST_RHO, LAST_RHO, STAGES * effort, STEPS_A_STAGE)

    def project(x: Tensor, step: int) -> Tensor:
        left = max(1 - (step + 1) / (RAMP * schedule.steps), 0)
        return _projected(x, limit, taps, 1 - left**3)

    z = iterate(hessian, target, dense * column_scales * rows, schedule, project)

    if problem.count > PLENTY * columns:
        spare = (1 - LEAST_DAMPING) * damping[:, None] / column_scales**2
        hessian.diagonal(dim1=1, dim2=2).sub_(spare[:, 0])
        target -= spare * dense * column_scales * rows
    if dense.numel() * columns**2 <= NARROW:
        lift = _lack_of_definiteness(hessian)
        hessian.diagonal(dim1=1, dim2=2).add_(lift)
        target += lift[:, None] * dense * column_scales * rows
        z = exchange.improved(hessian, target, z != 0, _blocks(limit, columns, taps, z.device))
    else:
        z = refitted(hessian, target, z, REFIT_STEPS * effort**2)
    return (z / column_scales / rows).add_(0.0)  # the sum turns −0 into 0


def refitted(hessian: Tensor, target: Tensor, z: Tensor, steps: int) -> Tensor:
    """Move Z towards the solution of WH = C on its own support, by conjugate gradients."""
    support = z != 0
    residual = (target - z @ hessian).mul_(support)
    return z + conjugate_gradient(
        lambda move: (move @ hessian).mul_(support), residual, REFIT_TOLERANCE, steps
    )


def _lack_of_definiteness(hessian: Tensor) -> Tensor:
    """Return what each group needs on its diagonal. With very many samples, rounding can swallow δ."""
    least = torch.linalg.eigvalsh(hessian.cpu().double())[:, :1]
    return (ROUNDINGS * torch.finfo(hessian.dtype).eps - least).clamp(min=0).to(hessian)


def damping_for(problem: Problem) -> Tensor:
    """Return δ for each group. A group whose inputs are all dead gets 1, and so stays at W₀."""
    diagonal = problem.gram.diagonal(dim1=1, dim2=2).clamp(min=0)
    columns = diagonal.shape[1]
    damping = DAMPING * min(columns / problem.count, 1) * diagonal.mean(1, keepdim=True)
    return torch.where(damping > torch.finfo(damping.dtype).tiny, damping, 1)


def iterate(
    hessian: Tensor, target: Tensor, z: Tensor, schedule: Schedule, project: Callable[[Tensor, int], Tensor]
) -> Tensor:
    """Run ADMM from Z, which is overwritten. `project` gets a point and the number of the step, from 0."""
    growth = (schedule.last_rho / schedule.first_rho) ** (1 / (schedule.stages - 1))
    u = torch.zeros_like(z)
    for stage in range(schedule.stages):
        rho = schedule.first_rho * growth**stage
        inverse = _shifted_inverse(hessian, rho)
        u /= growth  # U is the dual variable over ρ
        for step in range(stage * schedule.steps_a_stage, (stage + 1) * schedule.steps_a_stage):
            right_side = torch.add(target, z.sub_(u), alpha=rho)  # C + ρ(Z − U)
            u.baddbmm_(right_side, inverse)  # which now holds W + U
            z = project(u, step)
            u -= z
    return z


def _shifted_inverse(hessian: Tensor, rho: float) -> Tensor:
    """Return (H + ρI)⁻¹."""
    shifted = hessian.clone()
    shifted.diagonal(dim1=1, dim2=2).add_(rho)
    return torch.cholesky_inverse(torch.linalg.cholesky(shifted))


def _projected(x: Tensor, limit: Limit, taps: int, progress: float) -> Tensor:
    """Project onto a limit that has come this share of the way in."""
    if isinstance(limit, TopK):
        zeros = x.numel() - limit.keep(x.numel())
        return TopK(round(x.numel() - progress * zeros)).project(x)
    by_channel = x.flatten(0, 1).unflatten(1, (-1, taps))
    return x.lerp(limit.project(by_channel).reshape(x.shape), progress)


def _blocks(limit: Limit, columns: int, taps: int, device: torch.device) -> Tensor | None:
    """Number the blocks of an N:M pattern: m neighbouring channels, at the same tap."""
    if isinstance(limit, TopK):
        return None
    column = torch.arange(columns, device=device)
    channel, tap = column // taps, column % taps
    return channel // limit.m * taps + tap
