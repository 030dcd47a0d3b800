"""The prox in a diagonal metric, where each element has a step of its own.

Only an element-wise operator can take any such metric in closed form. The others need one step for each
group, tensor or parameter group, and `coarsened` says which. User code gets the coarsest that it may need.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_splitting._core.devices import moved
from torch_splitting._native import Kernel
from torch_splitting.prox import formulas
from torch_splitting.prox._builtin import is_builtin
from torch_splitting.prox.base import Prox
from torch_splitting.prox.combinators import PlusL2, Scaled, Shifted, Tied
from torch_splitting.prox.coupled import Coupled
from torch_splitting.prox.directions import NonzeroSlices
from torch_splitting.prox.groups import IndexedGroupLasso, SparseGroupLasso
from torch_splitting.prox.nonconvex import L0, MCP, SCAD, LHalf, LogSum
from torch_splitting.prox.norms import L1, L1L2, L2, GroupLasso, WeightedL1
from torch_splitting.prox.support import FixedSupport


def metric_kernel(prox: Prox, step: float) -> Kernel | None:
    """Return the formula of csrc/metric.h that a built-in operator is, at a step that each reach scales."""

    def base(name: str, strength: float, *shape: float, ridge: float = 0.0) -> Kernel:
        return Kernel(f"metric {name}", (step * strength, step * ridge, 0.0, 0.0, *shape))

    match prox:
        case L1() | L2() | L1L2():
            return base("l1", getattr(prox, "l1", 0.0), ridge=getattr(prox, "l2", 0.0))
        case WeightedL1():
            return base("weighted_l1", 1.0)._replace(weights=prox.weights)
        case GroupLasso():
            return base("group_lasso", prox.weight)._replace(dim=prox.dim)
        case L0() | LHalf():
            return base("l0" if isinstance(prox, L0) else "l_half", prox.weight)
        case MCP() | SCAD():
            return base(type(prox).__name__.lower(), 1.0, prox.weight, prox.concavity)
        case LogSum():
            return base("log_sum", prox.weight, prox.epsilon)
        case Scaled():
            return metric_kernel(prox.inner, step * prox.factor)
        case PlusL2() | Shifted() if kernel := metric_kernel(prox.inner, step):
            strength, ridge, tilt, center, *shape = kernel.coefficients
            if isinstance(prox, PlusL2):
                ridge, tilt = ridge + step * prox.l2, tilt + step * prox.l2 * center
            elif isinstance(prox.center, Tensor):
                return None
            else:
                center += prox.center
            return kernel._replace(coefficients=(strength, ridge, tilt, center, *shape))
    ordinary = prox.kernel(step) if prox.axis_aligned else None
    return ordinary and base("clamp", 1.0, *ordinary.coefficients)


def coarsened(prox: Prox, squares: Sequence[Tensor]) -> list[Tensor]:
    """Average mean squares over each part of a group that has to share one step. They broadcast back."""
    if prox.axis_aligned or (prox.elementwise and is_builtin(prox)):
        return list(squares)
    match prox if is_builtin(prox) else None:
        case GroupLasso(dim=dim) | SparseGroupLasso(dim=dim):
            return [formulas.slice_means(x, dim) for x in squares]
        case IndexedGroupLasso() as groups:
            return list(map(groups.group_means, squares))
        case Tied(inner=inner) as tied:
            (joined,) = tied.joined(squares)
            return tied.parted(coarsened(inner, [joined])[0].expand_as(joined), squares)
        case Coupled() as coupled:  # a slice that is in no unit keeps its own
            means = coupled.spread(coupled.means(squares), squares, -1)
            return [torch.where(mean < 0, x, mean) for x, mean in zip(squares, means, strict=True)]
        case Scaled(inner=inner) | PlusL2(inner=inner) | Shifted(inner=inner) | NonzeroSlices(inner=inner):
            return coarsened(inner, squares)
    if not prox.joint:
        return [x.sum() / max(x.numel(), 1) for x in squares]
    total = sum((x.sum().to(squares[0]) for x in squares), squares[0].new_zeros(()))
    return [(total / max(sum(x.numel() for x in squares), 1)).to(x) for x in squares]


def prox_in_metric(prox: Prox, xs: Sequence[Tensor], steps: Sequence[Tensor]) -> list[Tensor]:
    """Return the prox of a group with steps above 0 that are as coarse as `coarsened` makes them."""
    pairs = list(zip(xs, steps, strict=True))
    if prox.axis_aligned:  # the stationary points are the same in every metric
        return prox.prox_group(xs, 1.0)
    if is_builtin(prox) and (kernel := metric_kernel(prox, 1.0)):
        return [formulas.evaluate_in_metric(kernel, x, step) for x, step in pairs]
    match prox if is_builtin(prox) else None:
        case SparseGroupLasso() | IndexedGroupLasso():  # a norm, for which a step is a change of scale
            return [prox.prox(x / step, 1.0) * step for x, step in pairs]
        case Scaled(inner=inner, factor=factor):
            return (
                prox_in_metric(inner, xs, [step * factor for step in steps])
                if factor
                else inner.prox_group(xs, 0.0)
            )
        case PlusL2(inner=inner, l2=l2):
            return prox_in_metric(
                inner, [x / (1 + l2 * t) for x, t in pairs], [t / (1 + l2 * t) for t in steps]
            )
        case Shifted(inner=inner, center=center):
            zs = prox_in_metric(inner, [x - moved(center, x.device, x.dtype) for x in xs], steps)
            return [z + moved(center, z.device, z.dtype) for z in zs]
        case Tied(inner=inner) as tied:
            joined = tied.joined(xs), tied.joined(step.expand_as(x) for x, step in pairs)
            return tied.parted(prox_in_metric(inner, *joined)[0], xs)
        case Coupled(inner=inner) as coupled:
            norms, by_unit = coupled.joined(xs), coupled.means([step.expand_as(x) for x, step in pairs])
            return coupled.rescaled(xs, norms, prox_in_metric(inner, norms, by_unit))
        case FixedSupport(inner=Prox() as inner) as support:
            return support.masked(prox_in_metric(inner, xs, steps))
        case NonzeroSlices(inner=inner) as slices:
            return slices.refilled(xs, prox_in_metric(inner, xs, steps))
    numbers = [
        float(step.flatten()[0]) if step.numel() else 0.0 for step in (steps[:1] if prox.joint else steps)
    ]
    return prox.prox_group(xs, numbers[0]) if prox.joint else list(map(prox.prox, xs, numbers))
