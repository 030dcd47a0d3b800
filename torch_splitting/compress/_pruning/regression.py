"""A layer as a linear regression from rows of inputs to rows of outputs, and the sums that define it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_splitting._core.numerics import precise
from torch_splitting.compress._pruning.calibration import Batch
from torch_splitting.sparsity import _layers

_ELEMENTS_AT_ONCE = 1 << 22  # of a convolution's patches
_STRIP = 384  # the columns of XᵀX that are summed at once, up to the diagonal


def as_matrix(module: Any, weight: Tensor) -> Tensor:
    """Arrange a layer's weight as (groups, outputs of a group, inputs of a group × taps)."""
    by_group = weight.unflatten(0, (getattr(module, "groups", 1), -1))
    return (by_group if _layers.input_dims(module)["weight"] else by_group.transpose(1, 2)).flatten(2)


def as_weight(module: Any, matrix: Tensor) -> Tensor:
    """Undo `as_matrix`."""
    by_group = matrix.unflatten(2, (-1, *getattr(module, "kernel_size", ())))
    return (by_group if _layers.input_dims(module)["weight"] else by_group.transpose(1, 2)).flatten(0, 1)


def rows(module: Any, x: Tensor, y: Tensor, batch: Batch) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield a layer's inputs and outputs as (groups, samples, columns), in pieces and without padding."""
    if not (spatial := len(getattr(module, "kernel_size", ()))):
        pair = [each.reshape(-1, each.shape[-1]) for each in (x, y)]
        if (real := batch.real_rows(x.shape[:-1])) is not None:
            pair = [each[real.to(each.device)] for each in pair]
        yield precise(pair[0])[None], precise(pair[1])[None]
        return
    x, y = (each.reshape(-1, *each.shape[-1 - spatial :]) for each in (x, y))
    real = batch.real_rows((len(y), y.shape[2])) if spatial == 1 else None
    size = x.shape[1] * math.prod(module.kernel_size) * math.prod(y.shape[2:])
    for start in range(0, len(x), step := max(_ELEMENTS_AT_ONCE // size, 1)):
        pair = [
            _patches(module, precise(x[start : start + step]), y.shape[2:]),
            precise(y[start : start + step]),
        ]
        pair = [
            each.flatten(2).unflatten(1, (module.groups, -1)).permute(1, 0, 3, 2).flatten(1, 2)
            for each in pair
        ]
        if real is not None:
            pair = [
                each[:, real.view(len(y), -1)[start : start + step].flatten().to(y.device)] for each in pair
            ]
        yield pair[0], pair[1]


def _patches(module: Any, x: Tensor, size: tuple[int, ...]) -> Tensor:
    """Return what each weight meets at each position. A transposed convolution shows it for impulses."""
    taps, spatial = math.prod(module.kernel_size), len(module.kernel_size)
    if module.transposed:
        extra = module._output_padding(
            x, size, module.stride, module.padding, module.kernel_size, spatial, module.dilation
        )
        convolve = getattr(nn.functional, f"conv_transpose{spatial}d")
        options = module.stride, module.padding, extra, x.shape[1], module.dilation
        impulses = torch.eye(taps).to(x).repeat(x.shape[1], 1, 1).unflatten(2, module.kernel_size)
        return convolve(x, impulses, None, *options)
    mode = "constant" if module.padding_mode == "zeros" else module.padding_mode
    x = nn.functional.pad(x, module._reversed_padding_repeated_twice, mode)
    for dim, (width, stride, gap) in enumerate(
        zip(module.kernel_size, module.stride, module.dilation, strict=True)
    ):
        x = x.unfold(2 + dim, (width - 1) * gap + 1, stride)[..., ::gap]
    return x.flatten(-spatial).movedim(-1, 2).flatten(1, 2)


@dataclass
class Problem:
    """Minimise ‖XWᵀ + b − Y‖², where b is free if X and Y have been centred. All is stacked by group.

    Attributes:
        gram: XᵀX.
        cross: YᵀX.
        squares: The squared norm of each column of Y.
        x_mean: What was taken from X, or 0.
        y_mean: What was taken from Y, or 0.
        count: The number of samples.
    """

    gram: Tensor
    cross: Tensor
    squares: Tensor
    x_mean: Tensor
    y_mean: Tensor
    count: int

    def intercept(self, matrix: Tensor) -> Tensor:
        """Return the best b for a matrix."""
        return (self.y_mean - self.x_mean @ matrix.mT).flatten()

    def error(self, matrix: Tensor) -> float:
        """Return the norm of the misfit over that of Y."""
        total, gain = float(self.squares.sum()), float((matrix * (2 * self.cross - matrix @ self.gram)).sum())
        return math.sqrt(max(total - gain, 0) / total) if total > 0 else 0.0


class Sums:
    """The sums over samples that make a `Problem`. They are taken about the first means, for accuracy."""

    def __init__(self, centred: bool) -> None:
        self.centred, self.count = centred, 0

    def add(self, x: Tensor, y: Tensor) -> None:
        """Add the rows of a piece."""
        if not x.shape[1]:
            return
        if not self.count:
            self._origins = [each.mean(1, keepdim=True) * self.centred for each in (x, y)]
            self._totals = list(map(torch.zeros_like, self._origins))
            self._gram, self._cross = (x.new_zeros(len(x), each.shape[2], x.shape[2]) for each in (x, y))
            self._squares = y.new_zeros(len(y), y.shape[2])
        x, y = x - self._origins[0], y - self._origins[1]
        self.count += x.shape[1]
        for total, each in zip(self._totals, (x, y), strict=True):
            total += each.sum(1, keepdim=True)
        for start in range(0, x.shape[2], _STRIP):
            end = start + _STRIP
            self._gram[:, start:end, :end].baddbmm_(x[..., start:end].mT, x[..., :end])
        self._cross.baddbmm_(y.mT, x)
        self._squares += y.square().sum(1)

    def problem(self) -> Problem:
        """Return the problem of all the rows so far."""
        dx, dy = (total * (self.centred / self.count) for total in self._totals)
        gram = self._gram.tril() + self._gram.tril(-1).mT - self.count * dx.mT * dx
        cross, squares = self._cross - self.count * dy.mT * dx, self._squares - self.count * dy[:, 0] ** 2
        return Problem(gram, cross, squares, self._origins[0] + dx, self._origins[1] + dy, self.count)
