"""Linear maps: dense, sparse or matrix-free, with a check of the adjoint and an estimate of the norm."""

import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_splitting import _native
from torch_splitting._core import checks, sparse_indices
from torch_splitting._core.frames import as_array, refused_column
from torch_splitting._core.numerics import norm, precise, widen


class LinearMap:
    """A linear map between tensors of any shape, given as a function and its adjoint.

    Args:
        forward: x ↦ Ax. It must leave its argument alone.
        adjoint: y ↦ Aᵀy, so that ⟨Ax, y⟩ = ⟨x, Aᵀy⟩. The solvers test this before they start.
        norm: An upper bound on the largest singular value, if you know one. It saves an estimate.

    Examples:
        >>> difference = LinearMap(torch.diff, lambda y: -torch.nn.functional.pad(y, (1, 1)).diff())
        >>> difference(torch.tensor([1.0, 4.0, 9.0]))
        tensor([3., 5.])
        >>> round(difference.norm(torch.zeros(3)), 3)
        1.732
    """

    one_pass = False  # whether `misfit` costs little more than one product

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor],
        *,
        norm: float | None = None,
    ) -> None:
        for name, function in (("forward", forward), ("adjoint", adjoint)):
            if not callable(function):
                raise TypeError(f"{name} must be a function of one tensor, got {function!r}")
        self.forward, self.adjoint = forward, adjoint
        self._norm = None if norm is None else checks.nonnegative("norm", norm)

    def __call__(self, x: Tensor) -> Tensor:
        """Return Ax."""
        return self.forward(x)

    def __repr__(self) -> str:
        return "a matrix-free map"

    def misfit(self, x: Tensor, b: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return Ax − b and Aᵀ(Ax − b). None stands for b = 0."""
        misfit = self.forward(x) if b is None else self.forward(x) - b
        return misfit, self.adjoint(misfit)

    def check(self, x: Tensor, name: str = "A") -> Tensor:
        """Return Ax, or raise `ValueError` if the map does not fit `x` or its adjoint is wrong."""
        generator = torch.Generator().manual_seed(0)
        for _ in range(2):
            probe = random_like(x, generator)
            image = self._try(self.forward, probe, name)
            # The part along the image exposes a wrong factor, which noise alone hides in high dimension.
            other = random_like(image, generator)
            other = other + image * (vector_norm(other) / vector_norm(image)).nan_to_num(0, 0)
            back = self._try(self.adjoint, other, f"the adjoint of {name}")
            if back.shape != x.shape:
                raise ValueError(
                    f"the adjoint of {name} returns shape {tuple(back.shape)}, not {tuple(x.shape)}"
                )
            left, right = widen(image) * other, widen(probe) * back
            noise = float(vector_norm(left) + vector_norm(right)) + abs(float(left.sum())) / 100
            if abs(left.sum() - right.sum()) > torch.finfo(x.dtype).eps ** 0.5 * noise:
                raise ValueError(
                    f"the adjoint of {name} is wrong, or {name} is not linear: for random x and y, "
                    f"<Ax, y> = {left.sum():.8g} but <x, adjoint(y)> = {right.sum():.8g}"
                )
        return self.forward(x)

    def domain(self, y: Tensor, name: str = "A") -> Tensor:
        """Return zeros of the shape that the map takes, given a tensor of the shape that it returns."""
        return torch.zeros_like(self._try(self.adjoint, torch.zeros_like(y), f"the adjoint of {name}"))

    def norm(self, like: Tensor, *, steps: int = 30) -> float:
        """Return the largest singular value on tensors like `like`, by the Lanczos method.

        The estimate's own error bound is added, so that it errs on the high side, as a step size needs.
        """
        if self._norm is not None:
            return self._norm
        vector = random_like(like)
        vector, previous = vector / vector_norm(vector), torch.zeros_like(vector)
        tridiagonal = torch.zeros(steps + 1, steps + 1, dtype=torch.float64, device="cpu")
        beta = 0.0
        for k in range(steps):
            image = self.forward(vector)
            alpha = norm(image) ** 2
            following = self.adjoint(image) - alpha * vector - beta * previous
            beta = norm(following)
            tridiagonal[k, k], tridiagonal[k + 1, k] = alpha, beta
            if beta <= torch.finfo(like.dtype).eps ** 0.75 * alpha or k + 1 == like.numel():
                break
            vector, previous = following / beta, vector
        values, vectors = torch.linalg.eigh(tridiagonal[: k + 1, : k + 1])
        return math.sqrt(values[-1] + beta * vectors[-1, -1].abs())

    def _try(self, function: Callable[[Tensor], Tensor], x: Tensor, name: str) -> Tensor:
        try:
            result = function(x)
        except (RuntimeError, ValueError, IndexError) as error:
            raise ValueError(f"{name} ({self!r}) does not fit shape {tuple(x.shape)}: {error}") from error
        if not isinstance(result, Tensor) or result.dtype != x.dtype:
            got = result.dtype if isinstance(result, Tensor) else type(result).__name__
            raise TypeError(f"{name} must return a tensor of dtype {x.dtype}, got {got}")
        if not result.isfinite().all():
            raise ValueError(f"{name} returns NaN or infinity for a finite input")
        return result


class Matrix(LinearMap):
    """A dense or sparse matrix. It acts on vectors, and on matrices column by column."""

    def __init__(self, matrix: Tensor) -> None:
        if matrix.layout is torch.strided:
            self.matrix, transpose = matrix, matrix.T
        else:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
                entries = matrix.to_sparse_coo().clone()  # inference mode can transpose only its own tensors
                self.matrix, transpose = matrix.to_sparse_csr(), entries.t().to_sparse_csr()
        self.transpose = transpose
        super().__init__(self.matrix.matmul, transpose.matmul)
        # One pass gains where the matrix is too large for the cache, and a row is neither that nor short.
        self.one_pass = (
            _native.accepts(matrix)
            and matrix.is_contiguous()
            and matrix.nbytes >= 2**21
            and 128 <= matrix.shape[1] <= 2**15
        )

    def __repr__(self) -> str:
        return f"a matrix of shape {tuple(self.matrix.shape)}"

    def misfit(self, x: Tensor, b: Tensor | None = None) -> tuple[Tensor, Tensor]:
        if self.one_pass and x.dim() == 1:
            return _native.least_squares(self.matrix, x, x.new_zeros(len(self.matrix)) if b is None else b)
        return super().misfit(x, b)

    def check(self, x: Tensor, name: str = "A") -> Tensor:
        if x.dim() not in (1, 2) or len(x) != self.matrix.shape[1]:
            raise ValueError(f"{name} is {self!r}, which does not fit a variable of shape {tuple(x.shape)}")
        return self.forward(x)

    def domain(self, y: Tensor, name: str = "A") -> Tensor:
        if y.dim() not in (1, 2) or len(y) != self.matrix.shape[0]:
            raise ValueError(f"{name} is {self!r}, which does not fit a right side of shape {tuple(y.shape)}")
        return y.new_zeros(self.matrix.shape[1], *y.shape[1:])

    @property
    def entries(self) -> int:
        """How many numbers the matrix stores."""
        return (self.matrix if self.matrix.layout is torch.strided else self.matrix.values()).numel()

    def gram(self, *, of_rows: bool = False) -> Tensor:
        """Return AᵀA, or AAᵀ, as a dense matrix in the device's best precision."""
        left, right = widen(self.transpose), widen(self.matrix)
        return (right @ left if of_rows else left @ right).to_dense()


class Scaling(LinearMap):
    """A multiple of the identity."""

    def __init__(self, factor: float) -> None:
        self.factor = factor
        super().__init__(self._scale, self._scale, norm=abs(factor))

    def __repr__(self) -> str:
        return f"{self.factor:g} times the identity"

    def check(self, x: Tensor, name: str = "A") -> Tensor:
        return self.forward(x)

    def _scale(self, x: Tensor) -> Tensor:
        return x if self.factor == 1 else x * self.factor


def as_tensor(name: str, value: Any) -> Tensor:
    """Return finite data as a float32 or float64 tensor, dense or sparse, sharing memory where it can."""
    given = value
    if getattr(value, "format", None) == "csc":  # as the lasso's kernel takes it
        value = _from_csc(name, value)
    elif hasattr(value, "tocoo"):
        value = value.tocoo()
        indices = torch.stack([torch.tensor(index, dtype=torch.int64) for index in (value.row, value.col)])
        value = torch.sparse_coo_tensor(indices, torch.tensor(value.data), value.shape, check_invariants=True)
    elif not isinstance(value, Tensor):
        try:
            value = _from_array(value)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"{name} must be a tensor or an array of real numbers: {refused_column(given) or error}"
            ) from error
    if not (value.is_floating_point() or value.is_complex()):
        value = widen(value)
    tensor = precise(checks.floating(name, value).detach())
    if tensor.numel() == 0:
        raise ValueError(f"{name} is empty: it has shape {tuple(tensor.shape)}")
    tensor = tensor.coalesce() if tensor.is_sparse else tensor
    entries = tensor if tensor.layout is torch.strided else tensor.values()
    if not entries.sum().isfinite() and not entries.isfinite().all():  # the sum is the quicker test
        where = f": {column}" if (column := refused_column(given)) else ""
        raise ValueError(f"{name} contains {'NaN' if entries.isnan().any() else 'infinity'}{where}")
    return tensor


def as_linear_map(name: str, value: Any, like: Tensor | None = None) -> LinearMap:
    """Return a `LinearMap` for whatever a solver accepts as one.

    Args:
        name: What to call it in an error.
        value: A `LinearMap`; a pair (forward, adjoint); a dense or sparse tensor or array; a SciPy or
            PyLops operator; or a number, for that multiple of the identity.
        like: A tensor whose dtype and device a matrix takes.
    """
    if isinstance(value, Matrix) and like is not None:
        same = (value.matrix.dtype, value.matrix.device) == (like.dtype, like.device)
        return value if same else Matrix(value.matrix.to(like.device, like.dtype))
    if isinstance(value, LinearMap):
        return value
    if isinstance(value, numbers.Real):
        return Scaling(checks.finite(name, value))
    if isinstance(value, tuple) and len(value) == 2 and callable(value[0]):
        return LinearMap(*value)
    if hasattr(value, "rmatvec"):
        return LinearMap(_through_numpy(value.matvec), _through_numpy(value.rmatvec))
    if callable(value):
        raise TypeError(f"{name} is a function with no adjoint: pass LinearMap(forward, adjoint)")
    matrix = as_matrix(name, value)
    return Matrix(matrix if like is None else matrix.to(like.device, like.dtype))


def as_matrix(name: str, value: Any) -> Tensor:
    """Do as `as_tensor`, for data that must have two dimensions."""
    if (matrix := as_tensor(name, value)).dim() != 2:
        raise ValueError(f"{name} must have 2 dimensions, got shape {tuple(matrix.shape)}")
    return matrix


def shaped_like(name: str, value: Tensor, other_name: str, other: Tensor) -> Tensor:
    """Return `value` with the dtype and device of `other`, whose shape it must have."""
    if value.shape != other.shape:
        shapes = tuple(value.shape), tuple(other.shape)
        raise ValueError(f"{name} has shape {shapes[0]}, but {other_name} has shape {shapes[1]}")
    return value.to(other)


def _from_csc(name: str, matrix: Any) -> Tensor:
    sparse_indices.check(name, matrix)
    matrix = sparse_indices.canonical(matrix, type(matrix))
    starts = _from_array(matrix.indptr.astype(matrix.indices.dtype))
    rows, values = _from_array(matrix.indices), _from_array(matrix.data)
    with warnings.catch_warnings(action="ignore"):  # torch calls its compressed tensors a beta
        return torch.sparse_csc_tensor(starts, rows, values, matrix.shape, check_invariants=False)


def _from_array(value: Any) -> Tensor:
    if not hasattr(value, "__array__"):
        return torch.as_tensor(value, dtype=torch.float64)
    array = as_array(value)
    if not (array.flags.writeable and array.flags.forc and array.dtype.isnative):  # torch cannot share it
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    return torch.as_tensor(array)


def _through_numpy(function: Callable[[Any], Any]) -> Callable[[Tensor], Tensor]:
    return lambda x: checks.floating("an operator's result", _from_array(function(x.numpy(force=True)))).to(x)


def random_like(x: Tensor, generator: torch.Generator | None = None) -> Tensor:
    """Return Gaussian noise like `x`, the same each time unless a generator is given."""
    generator = generator or torch.Generator().manual_seed(20240918)  # unlike a seed that made the data
    return torch.randn(x.shape, generator=generator, dtype=torch.float32, device="cpu").to(x)
