"""The smooth term of a problem: least squares, or any function that autograd can differentiate."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_splitting._core.numerics import dot, norm
from torch_splitting.solvers.linear_map import Matrix, as_linear_map, as_tensor, random_like


class Probe(NamedTuple):
    """A typical nonzero eigenvalue of AᵀA, the relative spread about it, and whether AAᵀ = mean·I."""

    mean: float
    spread: float
    orthogonal_rows: bool


class LeastSquares:
    """f(x) = ½‖Ax − b‖².

    It keeps the decomposition that `admm` makes of A, so reuse one object along a regularization
    path, and do not change A in place.

    Args:
        A: A dense or sparse tensor or array, a `LinearMap`, a SciPy or PyLops operator, or a number
            for that multiple of the identity.
        b: The measurements. With a matrix A, a vector or one column for each problem.

    Examples:
        >>> LeastSquares(torch.eye(2), torch.tensor([3.0, 4.0]))(torch.zeros(2))
        tensor(12.5000)
    """

    def __init__(self, A: Any, b: Any) -> None:
        b, A = as_tensor("b", b).to_dense(), as_linear_map("A", A)
        if isinstance(A, Matrix):
            b = b.to(A.matrix.device, torch.promote_types(A.matrix.dtype, b.dtype))
        self.A, self.b = as_linear_map("A", A, b), b
        self.origin = self.A.domain(b)
        if not isinstance(A, Matrix) and (shape := self.A.check(self.origin).shape) != b.shape:
            raise ValueError(f"A returns shape {tuple(shape)}, but b has shape {tuple(b.shape)}")

    def __repr__(self) -> str:
        return f"LeastSquares({self.A!r}, b of shape {tuple(self.b.shape)})"

    def __call__(self, x: Tensor) -> Tensor:
        """Return f(x)."""
        return (self.A(x) - self.b).square().sum() / 2

    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        """Return f(x) and its gradient."""
        misfit, gradient = self.A.misfit(x, self.b)
        return dot(misfit, misfit) / 2, gradient

    @functools.cached_property
    def probe(self) -> Probe:
        """What one random vector shows of the singular values of A."""
        noise = random_like(self.b)
        vector = self.A.adjoint(noise)
        if (size := norm(vector)) == 0:
            return Probe(0.0, 0.0, False)
        image = self.A(vector := vector / size)
        if not 0 < (mean := dot(image, image)) < math.inf:
            raise ValueError(f"AᵀA is out of the range of {self.b.dtype}: rescale A")
        spread = norm(noise.sub(image, alpha=size / mean)) / norm(noise)
        if spread <= 30 * torch.finfo(noise.dtype).eps:
            return Probe(mean, spread, True)
        return Probe(mean, norm(self.A.adjoint(image) / mean - vector), False)

    @functools.cached_property
    def spectrum(self) -> tuple[Tensor, Tensor]:
        """The eigenvalues and eigenvectors of the smaller of AAᵀ and AᵀA, for a matrix A, in float64."""
        assert isinstance(self.A, Matrix)
        rows, columns = self.A.matrix.shape
        values, vectors = torch.linalg.eigh(self.A.gram(of_rows=rows < columns))
        return values.clamp(min=0), vectors


class Differentiable:
    """A function from a tensor to a number, with its gradient by autograd."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        if isinstance(function, type) or not callable(function):
            raise TypeError(f"f must be a LeastSquares or a function of one tensor, got {function!r}")
        self._function = function

    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        """Return f(x) and its gradient."""
        with torch.enable_grad():
            value = self._function(x := x.detach().requires_grad_())
            if not isinstance(value, Tensor) or value.numel() != 1:
                got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
                raise TypeError(f"f must return a tensor of one element, got {got}")
            (gradient,) = torch.autograd.grad(value, x, allow_unused=True) if value.requires_grad else [None]
        if gradient is None:
            raise ValueError("autograd finds no path from x to f(x): write f with torch operations")
        return value.item(), gradient

    def hessian(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the product with the Hessian at x, by differences if autograd has no second derivative."""
        leaf = x.detach().clone().requires_grad_()
        try:
            with torch.enable_grad():
                (gradient,) = torch.autograd.grad(self._function(leaf), leaf, create_graph=True)
            torch.autograd.grad(gradient, leaf, x, retain_graph=True)
        except RuntimeError:
            here, length = self.evaluate(x)[1], torch.finfo(x.dtype).eps ** (1 / 3) * (norm(x) or 1.0)
            return lambda v: (self.evaluate(x + v * (length / norm(v)))[1] - here) * (norm(v) / length)
        return lambda v: torch.autograd.grad(gradient, leaf, v, retain_graph=True)[0]


Smooth = LeastSquares | Differentiable


def evaluate_start(f: Smooth, x: Tensor) -> tuple[float, Tensor]:
    """Return f and its gradient at the starting point, where both have to be finite."""
    value, gradient = f.evaluate(x)
    if not math.isfinite(value + norm(gradient)):
        raise ValueError(
            f"at the start f is {value} and its gradient has norm {norm(gradient)}: "
            "look for NaN, infinity or overflow in the data of f, or start inside its domain"
        )
    return value, gradient


def curvature(f: Smooth, x: Tensor, gradient: Tensor) -> float:
    """Estimate the second derivative of f along its gradient at `x`. Return 1 if it shows none."""
    direction = gradient if norm(gradient) > 0 else random_like(x)
    length = 1e-3 * (norm(x) or 1.0)
    for _ in range(8):  # lengthen the move until the change stands clear of rounding
        change = norm(f.evaluate(x - direction * (length / norm(direction)))[1] - gradient)
        if not math.isfinite(change):
            break
        if change > 1e-4 * norm(gradient):
            return change / length
        length *= 100
    return 1.0
