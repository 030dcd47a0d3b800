"""Safeguarded Anderson acceleration of a fixed-point iteration."""

import math

import torch
from torch import Tensor


class Anderson:
    """Extrapolates s ↦ T(s) to where its last few residuals T(s) − s predict a fixed point.

    Two safeguards keep the convergence of the plain iteration. A jump that raises the residual is
    taken back, and the lengths of the jumps have a finite sum.

    Args:
        memory: How many past moves to combine.
        like: A vector like s.
    """

    def __init__(self, memory: int, like: Tensor) -> None:
        self._moves, self._changes = like.new_zeros(2, memory, len(like))
        self._gram = like.new_zeros(memory, memory)
        self._slots = list(zip(self._moves, self._changes, self._gram, self._gram.T, strict=True))
        self._ridge = max(1e-8, 100 * torch.finfo(like.dtype).eps)
        self._jumps, self._reach = 0, 0.0
        self.reset()

    def reset(self) -> None:
        """Forget the past, when T has changed."""
        self._changes.zero_()
        self._gram.zero_().fill_diagonal_(1)
        self._last: tuple[Tensor, Tensor, float] | None = None
        self._count, self.jumped = 0, False

    def __call__(self, target: Tensor, residual: Tensor, size: float, metric: Tensor | None) -> Tensor:
        """Return the next s, given T(s), a multiple of T(s) − s, its norm and that norm's weights."""
        last, self._last = self._last, (target, residual, size)
        self._reach = max(self._reach, 1e4 * size)
        if last is None:
            return target
        if self.jumped and not size <= last[2]:
            self.reset()
            return last[0]
        slot = self._count % len(self._slots)
        move, change, row, column = self._slots[slot]
        self._count += 1
        torch.sub(target, last[0], out=move)
        torch.sub(residual, last[1], out=change)
        if metric is not None:
            change, residual = change * metric, residual * metric
        products = self._changes.mv(change)
        # The ridge grows with the move, so a steady drift, whose residual never changes, is left alone.
        products[slot] = (1 + self._ridge) * products[slot].item() + self._ridge * move.dot(move).item()
        row.copy_(products)
        column.copy_(products)
        jump = torch.linalg.solve_ex(self._gram, self._changes.mv(residual))[0] @ self._moves
        length = math.sqrt(jump.dot(jump).item())
        self.jumped = length <= self._reach / (self._jumps + 1) ** 1.01
        if not math.isfinite(length):
            self.reset()
        self._jumps += self.jumped
        return target - jump if self.jumped else target
