"""Least squares under a limit on the nonzeros, by ADMM with a growing penalty.

With H = XᵀX + δI and C = YᵀX + δW₀, in variables that give H a unit diagonal::

    W ← (C + ρ(Z − U))(H + ρI)⁻¹,    Z ← project(W + U),    U ← U + W − Z

A small ρ lets the support move, and a large one settles it. ρ rises in a few stages, so that an iteration is
one product with a matrix that is inverted once a stage. That matrix is definite even where XᵀX is singular.
"""

import torch
from torch import Tensor

from torch_splitting.compress._pruning import exchange
from torch_splitting.compress._pruning.regression import Problem
from torch_splitting.prox import NMSparsity, TopK
from torch_splitting.solvers._admm.inner import conjugate_gradient

FIRST_RHO, LAST_RHO = 0.05, 2.0
RAMP = 0.2  # the share of the iterations over which the limit comes in
DAMPING = (
    0.1  # δ over the mean of H's diagonal, if there are as many samples as columns. More samples need less.
)
PLENTY, LEAST_DAMPING = 30, 1e-3  # with so many samples for each column, the refit keeps only this share of δ
STAGES, STEPS_A_STAGE, REFITS = 4, 5, 6
CHEAP = (
    2e7  # multiply-adds. A layer whose iteration takes fewer gets more of them, up to `MOST_EFFORT` times.
)
MOST_EFFORT = 4
NARROW = 5e6  # outputs × columns³, up to which single exchanges of weights are tried as well


def solve(
    problem: Problem, dense: Tensor, limit: TopK | NMSparsity, taps: int, row_scales: Tensor | None
) -> Tensor:
    """Return a matrix within the limit that fits the problem well.

    Args:
        problem: What to fit.
        dense: The matrix W₀ to start from, and to stay near where the samples say nothing.
        limit: The set of sparse matrices.
        taps: The columns that belong to one input channel, which an N:M pattern runs across.
        row_scales: How much an error in each output matters, if not all alike.
    """
    columns, diagonal = dense.shape[2], problem.gram.diagonal(dim1=1, dim2=2).clamp(min=0)
    ridge = DAMPING * min(columns / problem.count, 1) * diagonal.mean(1, keepdim=True)
    ridge = torch.where(ridge > torch.finfo(ridge.dtype).tiny, ridge, 1)
    scales = (diagonal + ridge).sqrt()[:, None]
    gram = problem.gram / scales / scales.mT
    gram.diagonal(dim1=1, dim2=2).fill_(1)
    rows = 1 if row_scales is None else row_scales
    target = (problem.cross + ridge[:, None] * dense) / scales * rows

    effort = max(1, min(int(CHEAP / (dense.numel() * columns)), MOST_EFFORT))
    stages, steps = STAGES * effort, STAGES * effort * STEPS_A_STAGE
    growth = (LAST_RHO / FIRST_RHO) ** (1 / (stages - 1))
    z, u = dense * scales * rows, torch.zeros_like(dense)
    for step in range(steps):
        if step % STEPS_A_STAGE == 0:
            rho, shifted = FIRST_RHO * growth ** (step // STEPS_A_STAGE), gram.clone()
            shifted.diagonal(dim1=1, dim2=2).add_(rho)
            inverse = torch.cholesky_inverse(torch.linalg.cholesky(shifted))
            u /= growth
        u.baddbmm_(torch.add(target, z.sub_(u), alpha=rho), inverse)
        z = _projected(u, limit, taps, 1 - max(1 - (step + 1) / (RAMP * steps), 0) ** 3)
        u -= z

    support = z != 0
    if problem.count > PLENTY * columns:  # the samples alone then decide the refit
        spare = (1 - LEAST_DAMPING) * ridge[:, None] / scales**2
        gram.diagonal(dim1=1, dim2=2).sub_(spare[:, 0])
        target -= spare * dense * scales * rows
    if dense.numel() * columns**2 <= NARROW:
        channels = torch.arange(columns, device=z.device) // taps
        blocks = (
            None
            if isinstance(limit, TopK)
            else channels // limit.m * taps + torch.arange(columns).to(channels) % taps
        )
        z = exchange.improved(gram, target, support, blocks)
    else:
        misfit = (target - z @ gram).mul_(support)
        z += conjugate_gradient(lambda move: (move @ gram).mul_(support), misfit, 1e-5, REFITS * effort**2)
    return (z / scales / rows).add_(0.0)  # the sum turns −0 into 0


def _projected(x: Tensor, limit: TopK | NMSparsity, taps: int, progress: float) -> Tensor:
    if isinstance(limit, TopK):
        return TopK(round(x.numel() - progress * (x.numel() - limit.keep(x.numel())))).project(x)
    return x.lerp(limit.project(x.flatten(0, 1).unflatten(1, (-1, taps))).reshape(x.shape), progress)
