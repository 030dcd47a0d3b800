"""The leading singular pair of a matrix, without a full decomposition."""

import torch
from torch import Tensor

_DENSE_UP_TO = 160  # below this many columns, decomposing the Gram matrix beats a Python loop
_MOST_STEPS = 320
_CHECK_EVERY = 8


def leading_pair(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return unit vectors u and v that maximise uᵀ·matrix·v, or u = 0 for a zero matrix.

    The elements must be finite and of order 1. The maximum is reached to within rounding even where the
    leading singular values nearly tie, though the vectors are then ill-determined.
    """
    if matrix.shape[0] < matrix.shape[1]:
        v, u = leading_pair(matrix.T)
        return u, v
    right = _lanczos(matrix) if matrix.shape[1] > _DENSE_UP_TO else None
    if right is None:
        right = torch.linalg.eigh(matrix.T @ matrix).eigenvectors[:, -1]
    right = torch.nn.functional.normalize(right, dim=0)
    return torch.nn.functional.normalize(matrix @ right, dim=0), right


def _lanczos(matrix: Tensor) -> Tensor | None:
    """Return the leading eigenvector of matrixᵀ·matrix, or None if its residual stays above rounding."""
    size = matrix.shape[1]
    steps = min(size // 2, _MOST_STEPS)
    tolerance = 8 * torch.finfo(matrix.dtype).eps
    # The start depends on the matrix. Frank-Wolfe subtracts each answer from the next matrix, whose
    # leading vectors can thus be exactly orthogonal to a fixed start.
    seed = hash((matrix.sum().item(), torch.linalg.vector_norm(matrix).item()))
    start = torch.randn(size, generator=torch.Generator().manual_seed(seed), device="cpu").to(matrix)
    basis = matrix.new_empty(steps + 1, size)
    basis[0] = start / torch.linalg.vector_norm(start)
    tridiagonal = torch.zeros(steps + 1, steps + 1, dtype=torch.float64, device="cpu")
    largest = 0.0
    for step in range(steps):
        known = basis[: step + 1]
        w = (matrix @ known[step]) @ matrix
        overlaps = known @ w
        w -= overlaps @ known
        w -= (known @ w) @ known  # the second pass removes the rounding of the first
        alpha, beta = overlaps[step].item(), torch.linalg.vector_norm(w).item()
        tridiagonal[step, step], tridiagonal[step + 1, step] = alpha, beta
        largest = max(largest, alpha)
        if beta <= tolerance * largest or (step + 1) % _CHECK_EVERY == 0:
            values, vectors = torch.linalg.eigh(tridiagonal[: step + 1, : step + 1])
            if beta * vectors[-1, -1].abs() <= tolerance * values[-1]:
                return vectors[:, -1].to(matrix) @ known
        basis[step + 1] = w / beta
    return None
