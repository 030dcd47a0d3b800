"""A layer as a linear regression from rows of inputs to rows of outputs, and the sums that define it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch_splitting._core.numerics import precise, without_autocast
from torch_splitting._model.products import Convolution, Product
from torch_splitting.compress._fitting.calibration import Padding
from torch_splitting.compress._fitting.team import Team

_ELEMENTS_AT_ONCE = 1 << 22  # of a convolution's patches, which are many times as large as its inputs
_STRIP = 384  # the columns of XᵀX that are summed at once; it is symmetric, so each stops at the diagonal


def rows(
    product: Product, y: Tensor, padding: Padding, device: torch.device
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield a product's inputs and some outputs `y` as (groups, samples, columns), in pieces and unpadded."""
    if product.convolution is not None:
        yield from _rows_of_convolution(product.convolution, product.inputs, y, padding, device)
        return
    x, y = (each.movedim(product.channel_dim, -1) for each in (product.inputs, y))
    real = padding.real_rows(x.shape[:-1]) if product.weight.dim() == 2 else None
    samples = math.prod(x.shape[:-1]) // product.groups
    x, y = (each.reshape(product.groups, samples, each.shape[-1]).to(device) for each in (x, y))
    if real is not None:
        x, y = x[:, real.to(device)], y[:, real.to(device)]
    yield precise(x), precise(y)


def _rows_of_convolution(
    convolution: Convolution, x: Tensor, y: Tensor, padding: Padding, device: torch.device
) -> Iterator[tuple[Tensor, Tensor]]:
    dims = len(convolution.kernel)
    if x.dim() == dims + 1:  # it came with no batch
        x, y = x[None], y[None]
    real = padding.real_rows((len(y), y.shape[2])) if dims == 1 else None
    patches_of_an_image = x.shape[1] * math.prod(convolution.kernel) * math.prod(y.shape[2:])
    images_at_once = max(_ELEMENTS_AT_ONCE // patches_of_an_image, 1)
    for start in range(0, len(x), images_at_once):
        images = slice(start, start + images_at_once)
        inputs = _as_rows(_patches(convolution, precise(x[images].to(device))), convolution.groups, dims)
        outputs = _as_rows(precise(y[images].to(device)).movedim(0, 1), convolution.groups, dims)
        if real is not None:
            kept = real.view(len(y), -1)[images].flatten().to(device)
            inputs, outputs = inputs[:, kept], outputs[:, kept]
        yield inputs, outputs


def _as_rows(x: Tensor, groups: int, dims: int) -> Tensor:
    """Arrange (*columns, images, *positions) as (groups, images × positions, columns of a group).

    The samples stay next to each other in memory, so that the one copy moves long runs.
    """
    return x.reshape(groups, -1, math.prod(x.shape[-1 - dims :])).mT


def _patches(convolution: Convolution, x: Tensor) -> Tensor:
    """Return what each weight meets at each position, as (channels, *taps, images, *positions)."""
    if convolution.output_padding is not None:
        return _responses_to_impulses(convolution, x).movedim(0, 1)
    spans = [(size - 1) * gap + 1 for size, gap in zip(convolution.kernel, convolution.dilation, strict=True)]
    x = nn.functional.pad(x, _padding_from_the_last_dim(convolution.padding, spans))
    for dim, (span, stride, gap) in enumerate(
        zip(spans, convolution.stride, convolution.dilation, strict=True)
    ):
        x = x.unfold(2 + dim, span, stride)[..., ::gap]
    positions = range(2, 2 + len(spans))
    taps = range(2 + len(spans), x.dim())
    return x.permute(1, *taps, 0, *positions)


def _padding_from_the_last_dim(padding: Sequence[int] | str, spans: Sequence[int]) -> list[int]:
    if padding == "same":
        sides = [((span - 1) // 2, span // 2) for span in spans]
    elif isinstance(padding, str):
        sides = []
    else:
        sides = [(amount, amount) for amount in padding]
    return [amount for both in reversed(sides) for amount in both]


def _responses_to_impulses(convolution: Convolution, x: Tensor) -> Tensor:
    """Return the patches of a transposed convolution: its outputs for kernels that have a single 1."""
    channels, taps = x.shape[1], math.prod(convolution.kernel)
    impulses = torch.eye(taps, dtype=x.dtype, device=x.device).repeat(channels, 1, 1)
    convolve = getattr(nn.functional, f"conv_transpose{len(convolution.kernel)}d")
    with without_autocast(x.device):
        return convolve(
            x,
            impulses.unflatten(2, convolution.kernel),
            stride=convolution.stride,
            padding=convolution.padding,
            output_padding=convolution.output_padding,
            groups=channels,
            dilation=convolution.dilation,
        )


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
        """Return the best b for a matrix: ȳ − x̄Wᵀ."""
        return (self.y_mean - self.x_mean @ matrix.mT).flatten()

    def error(self, matrix: Tensor) -> float:
        """Return ‖XWᵀ − Y‖/‖Y‖, by ‖XWᵀ − Y‖² = ‖Y‖² − ⟨W, 2·YᵀX − W·XᵀX⟩."""
        total = float(self.squares.sum())
        explained = float((matrix * (2 * self.cross - matrix @ self.gram)).sum())
        return math.sqrt(max(total - explained, 0) / total) if total > 0 else 0.0


class Sums:
    """The sums over samples that make a `Problem`. They are taken about the first means, for accuracy.

    Args:
        shape: The groups, the outputs of a group and the columns.
        like: A tensor with the dtype and the device of the rows.
        centred: Whether the problem has a free b.
    """

    def __init__(self, shape: tuple[int, int, int], like: Tensor, centred: bool) -> None:
        groups, outputs, columns = shape
        self.count = 0
        self._centred = centred
        self._x_origin, self._x_total = like.new_zeros(2, groups, 1, columns)
        self._y_origin, self._y_total = like.new_zeros(2, groups, 1, outputs)
        self._gram = like.new_zeros(groups, columns, columns)
        self._cross = like.new_zeros(groups, outputs, columns)
        self._squares = like.new_zeros(groups, outputs)

    def add(self, x: Tensor, y: Tensor) -> None:
        """Add the rows of a piece."""
        if not x.shape[1]:
            return
        x, y = x.to(self._gram.dtype), y.to(self._gram.dtype)
        if self._centred and not self.count:
            self._x_origin, self._y_origin = x.mean(1, keepdim=True), y.mean(1, keepdim=True)
        x, y = x - self._x_origin, y - self._y_origin
        self.count += x.shape[1]
        self._x_total += x.sum(1, keepdim=True)
        self._y_total += y.sum(1, keepdim=True)
        for start in range(0, x.shape[2], _STRIP):
            end = start + _STRIP
            self._gram[:, start:end, :end].baddbmm_(x[..., start:end].mT, x[..., :end])
        self._cross.baddbmm_(y.mT, x)
        self._squares += y.square().sum(1)

    def problem(self, team: Team) -> Problem | None:
        """Return the problem of the rows that all the processes have added, or None if there are none."""
        # With d the mean less the origin, Σ(x − x̄)(x − x̄)ᵀ = Σ(x − origin)(x − origin)ᵀ − n·ddᵀ.
        share = self._centred / max(self.count, 1)
        dx, dy = self._x_total * share, self._y_total * share
        own = Problem(
            gram=self._gram.tril() + self._gram.tril(-1).mT - self.count * dx.mT * dx,
            cross=self._cross - self.count * dy.mT * dx,
            squares=self._squares - self.count * dy[:, 0] ** 2,
            x_mean=self._x_origin + dx,
            y_mean=self._y_origin + dy,
            count=self.count,
        )
        count = sum(team.gather(self.count))
        if not count:
            return None
        return own if team.is_alone else _pooled(own, count, team)


def _pooled(own: Problem, count: int, team: Team) -> Problem:
    """Join the problems of the processes. Each is moved from its own means to those of all."""
    x_mean = team.total(own.x_mean * (own.count / count))
    y_mean = team.total(own.y_mean * (own.count / count))
    dx, dy = own.x_mean - x_mean, own.y_mean - y_mean
    return Problem(
        gram=team.total(own.gram + own.count * dx.mT * dx),
        cross=team.total(own.cross + own.count * dy.mT * dx),
        squares=team.total(own.squares + own.count * dy[:, 0] ** 2),
        x_mean=x_mean,
        y_mean=y_mean,
        count=count,
    )
