"""The prox of the 2-D total variation: accelerated ascent on the dual, stopped by the duality gap."""

import math
import warnings

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_splitting import _native
from torch_splitting._core.numerics import nan_if, unit, widen
from torch_splitting.prox._tv1d import denoise_rows

IMAGE = (-2, -1)
_CHECK_EVERY = 5


def variation(x: Tensor, isotropic: bool) -> Tensor:
    """Return the total variation of each image."""
    if isotropic:
        return _lengths(_differences(x)).sum(IMAGE)
    return x.diff(dim=-1).abs().sum(IMAGE) + x.diff(dim=-2).abs().sum(IMAGE)


@torch._disable_dynamo
def denoise_images(x: Tensor, threshold: float, isotropic: bool, tolerance: float, limit: int) -> Tensor:
    """Solve for each image in the last two dimensions. Both must be longer than 1."""
    images = widen(x).reshape(-1, *x.shape[-2:])
    scale = unit(images, IMAGE)
    broken = ~scale.isfinite()
    largest = unit(scale.masked_fill(broken, 0)).item()
    images = images.masked_fill(broken, 0) / largest
    threshold = max(threshold / largest, torch.finfo(images.dtype).tiny)
    mean = images.mean(IMAGE, keepdim=True)
    images = images - mean
    # Flat answers are settled first: a large threshold multiplies any rounding into the gap.
    open_ = _flat_from(images) > threshold
    z = torch.zeros_like(images)
    if open_.any():
        z[open_] = _solve(images[open_], threshold, isotropic, tolerance, limit)
    return nan_if(broken, (z + mean) * largest).view(x.shape)


def _flat_from(x: Tensor) -> Tensor:
    """Return a threshold from which each zero-mean image goes to 0: the size of a dual point that does it."""
    row_means = x.mean(-1, keepdim=True)
    return torch.hypot((x - row_means).cumsum(-1), row_means.cumsum(-2)).amax(IMAGE)


def _solve(x: Tensor, threshold: float, isotropic: bool, tolerance: float, limit: int) -> Tensor:
    by_lines = not isotropic and _native.accepts(x.detach())
    dual = torch.zeros_like(x) if by_lines else x.new_zeros(2, *x.shape)
    rounding = 16 * torch.finfo(x.dtype).eps * x.square().sum(IMAGE)
    ahead, t = dual, 1.0
    for iteration in range(1, limit + 1):
        previous = dual
        if by_lines:
            dual, z = _sweep_lines(x, ahead, threshold)
        else:
            dual = _step_flow(x, ahead, threshold, isotropic)
        if iteration % _CHECK_EVERY == 0 or iteration == limit:
            z = z if by_lines else _add_divergence(x, dual)
            penalty, removed = threshold * variation(z, isotropic), x - z
            gap = penalty - (removed * z).sum(IMAGE)
            if (gap <= tolerance * (penalty + removed.square().sum(IMAGE) / 2) + rounding).all():
                return z
        t, last_t = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
        ahead = torch.lerp(dual, previous, (1 - last_t) / t)
    warnings.warn(
        f"TV2D reached max_iter={limit} before tol={tolerance}: raise one of them",
        RuntimeWarning,
        stacklevel=2,
    )
    return z


def _sweep_lines(x: Tensor, columns: Tensor, threshold: float) -> tuple[Tensor, Tensor]:
    """Solve the rows exactly, then the columns. Return the columns' new share of x − z, and z."""
    rest = denoise_rows(x - columns, threshold) + columns
    z = denoise_rows(rest.mT, threshold).mT.contiguous()
    return rest - z, z


def _step_flow(x: Tensor, flow: Tensor, threshold: float, isotropic: bool) -> Tensor:
    """Take a projected gradient step on the dual that has one variable for each difference."""
    flow = flow.add(_differences(_add_divergence(x, flow)), alpha=1 / 8)
    if not isotropic:
        return flow.clamp(-threshold, threshold)
    across, down = flow / threshold
    return flow * (across * across).addcmul_(down, down).clamp(min=1).rsqrt()


def _differences(x: Tensor) -> Tensor:
    """Stack the forward differences along rows and along columns, with 0 at the far edge."""
    return torch.stack([pad(x.diff(dim=-1), (0, 1)), pad(x.diff(dim=-2), (0, 0, 0, 1))])


def _add_divergence(x: Tensor, flow: Tensor) -> Tensor:
    z = x + flow[0] + flow[1]
    z[..., 1:] -= flow[0, ..., :-1]
    z[..., 1:, :] -= flow[1, ..., :-1, :]
    return z


def _lengths(pairs: Tensor) -> Tensor:
    flat = (pairs[0] == 0) & (pairs[1] == 0)  # where hypot has no derivative
    return torch.hypot(pairs[0].masked_fill(flat, 1), pairs[1]).masked_fill(flat, 0)
