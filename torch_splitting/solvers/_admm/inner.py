"""An iterative solver for the subproblems of ADMM. It shrinks the gradient by a factor and stops."""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

from torch_splitting._core.numerics import dot, norm


class QuasiNewton:
    """L-BFGS that keeps its curvature pairs from one subproblem to the next.

    `torch.optim.LBFGS` does not serve here: its thresholds are absolute, and its line search stops
    working once values differ only by rounding, long before the gradient is small.
    """

    def __init__(self, step: float, memory: int = 10) -> None:
        self._step = step
        self._pairs: deque[tuple[Tensor, Tensor, float]] = deque(maxlen=memory)

    def forget(self) -> None:
        """Drop the pairs, when the Hessian has changed."""
        self._pairs.clear()

    def minimize(
        self, evaluate: Callable[[Tensor], tuple[float, Tensor]], x: Tensor, factor: float, limit: int
    ) -> Tensor:
        """Return a point at which the gradient is `factor` times what it is at `x`."""
        value, gradient = evaluate(x)
        goal, eps = factor * norm(gradient), torch.finfo(x.dtype).eps
        for _ in range(limit):
            move = self._direction(gradient)
            for _ in range(40):
                slope = dot(gradient, move)
                if not slope < 0 or norm(move) <= eps * norm(x):
                    self.forget()
                    return x
                new_value, new_gradient = evaluate(trial := x + move)
                level = abs(new_value - value) <= eps**0.5 * abs(value)  # then only slopes can be trusted
                if dot(new_gradient, move) <= -0.8 * slope if level else new_value <= value + 1e-4 * slope:
                    break
                move = move / 4
            else:
                return x
            change = new_gradient - gradient
            if (bend := dot(move, change)) > eps * norm(move) * norm(change):
                self._pairs.append((move, change, bend))
                self._step = bend / norm(change) ** 2
            else:
                self.forget()
                self._step *= 2
            x, value, gradient = trial, new_value, new_gradient
            if norm(gradient) <= goal:
                break
        return x

    def _direction(self, gradient: Tensor) -> Tensor:
        direction, weights = -gradient, []
        for move, change, bend in reversed(self._pairs):
            weights.append(dot(move, direction) / bend)
            direction.sub_(change, alpha=weights[-1])
        direction.mul_(self._step)
        for move, change, bend in self._pairs:
            direction.add_(move, alpha=weights.pop() - dot(change, direction) / bend)
        return direction
