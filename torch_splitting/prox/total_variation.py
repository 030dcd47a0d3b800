"""Total variation, which makes signals and images piecewise constant and keeps their mean."""

from dataclasses import KW_ONLY, InitVar

import torch
from torch import Tensor

from torch_splitting._core import checks
from torch_splitting.prox._builtin import assign, builtin, guarded
from torch_splitting.prox._tv1d import denoise_rows
from torch_splitting.prox._tv2d import denoise_images, variation
from torch_splitting.prox.base import Prox


@builtin
class TV1D(Prox):
    """h(x) = weight · Σ |x_{i+1} − x_i| along the last dimension.

    The prox is exact and takes linear time on every input. It runs on the CPU wherever x lives.

    Reference:
        N. Johnson, "A dynamic programming algorithm for the fused lasso and L0-segmentation", 2013.

    Examples:
        >>> TV1D(1.0).prox(torch.tensor([0.0, 1.0, 5.0, 4.0]), step=1.0)
        tensor([1., 1., 4., 4.])
    """

    weight: float
    convex = finite = True

    def __post_init__(self) -> None:
        assign(self, weight=checks.nonnegative("weight", self.weight))

    def check(self, x: Tensor) -> None:
        if x.dim() < 1:
            raise ValueError(f"{self!r} needs a signal, got shape {tuple(x.shape)}")

    @guarded
    def prox(self, x: Tensor, step: float) -> Tensor:
        return denoise_rows(x, step * self.weight)

    @guarded
    def value(self, x: Tensor) -> Tensor:
        return self.weight * x.diff().abs().sum()


@builtin
class TV2D(Prox):
    """h(x) = weight · (the total variation of each image in the last two dimensions).

    The prox has no closed form. It iterates until the duality gap shows that its objective is within
    `tol` of the least, relatively, and warns if `max_iter` comes first.

    Attributes:
        weight: The strength of the penalty.
        isotropic: False sums |horizontal| + |vertical| differences. True sums the Euclidean length of
            each pixel's pair, which favours no direction and takes longer.
        tol: The relative duality gap at which to stop, by default 1e-5. It is kept as `tolerance`.
        max_iter: The most iterations for one prox, by default 5000. It is kept as `max_iterations`.

    References:
        A. Chambolle and T. Pock, "A remark on accelerated block coordinate descent for computing the
        proximity operators of a sum of convex functions", 2015. A. Beck and M. Teboulle, "Fast
        gradient-based algorithms for constrained total variation image denoising and deblurring
        problems", 2009.

    Examples:
        >>> TV2D(0.5, tol=1e-9).prox(torch.tensor([[0.0, 4.0], [0.0, 4.0]]), step=1.0)
        tensor([[0.5000, 3.5000],
                [0.5000, 3.5000]])
    """

    weight: float
    isotropic: bool = False
    tolerance: float = 1e-5
    max_iterations: int = 5000
    _: KW_ONLY
    tol: InitVar[float | None] = None
    max_iter: InitVar[int | None] = None
    convex = finite = True

    def __post_init__(self, tol: float | None, max_iter: int | None) -> None:
        def given(name: str, value: float | None, older: str) -> tuple[str, float]:
            if value is not None and getattr(self, older) != getattr(TV2D, older):
                raise ValueError(f"{name} and {older} are two spellings of one option: give {name} alone")
            return (older, getattr(self, older)) if value is None else (name, value)

        assign(
            self,
            weight=checks.nonnegative("weight", self.weight),
            isotropic=checks.choice("isotropic", self.isotropic, (False, True)),
            tolerance=checks.nonnegative(*given("tol", tol, "tolerance")),
            max_iterations=checks.integer(*given("max_iter", max_iter, "max_iterations"), minimum=1),
        )

    def check(self, x: Tensor) -> None:
        if x.dim() < 2:
            raise ValueError(f"{self!r} needs an image, got shape {tuple(x.shape)}")

    @guarded
    def prox(self, x: Tensor, step: float) -> Tensor:
        threshold = step * self.weight
        if threshold == 0 or x.numel() == 0:
            return x
        if 1 in x.shape[-2:]:
            return denoise_rows(x.flatten(-2), threshold).reshape(x.shape)
        return denoise_images(x, threshold, self.isotropic, self.tolerance, self.max_iterations)

    @guarded
    def value(self, x: Tensor) -> Tensor:
        return self.weight * variation(x, self.isotropic).sum() if x.numel() else torch.sum(x)
