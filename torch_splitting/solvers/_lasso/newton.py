"""An active-set Newton method that finishes a lasso once the signs of its solution are nearly known."""

import math

import torch
from torch import Tensor

from torch_splitting._core.numerics import dot
from torch_splitting.solvers._lasso.problem import Problem
from torch_splitting.solvers.linear_map import Matrix

# Work is counted in multiply-adds of a matrix product. These are rough costs in that unit.
CALL_WORK, ENTRY_WORK = 4e6, 3
LARGEST_SUPPORT, PATIENCE = 5000, 30


class Newton:
    """Minimises ½‖Ax − b‖² + Σ weights_i·|x_i| over one orthant of a few columns at a time.

    There the objective is a quadratic, so the right orthant gives the exact solution. Every step
    lowers the objective. The Gram matrix of the columns seen so far is kept.

    Attributes:
        work: The work that it has done.
        steps: How many steps it has taken.
    """

    _seen: Tensor
    _products: Tensor

    def __init__(self, A: Matrix, weights: Tensor) -> None:
        self._A, self._weights = A, weights
        self._rows = A.matrix.shape[0]
        self._forget()
        self.work, self.steps = 0.0, 0

    def expected_work(self, support: int) -> float:
        """Return the work of a first few steps on this many columns."""
        if support > LARGEST_SUPPORT or support * self._rows > max(1e8, self._A.entries):
            return math.inf
        return self._rows * support * max(support - self._seen.shape[0], 0) + 3 * _solve_work(support)

    def step(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor] | None:
        """Return a better point than `x` with its image under A, or None if there is none to be found."""
        support = x.nonzero()[:, 0]
        excess = gradient.abs().sub_(self._weights).index_fill_(0, support, 0)
        entering = (excess > 0).nonzero()[:, 0]
        room = max(min(20 + support.numel() // 4, self._rows - support.numel()), 1)
        active = torch.cat([support, excess.topk(room).indices if entering.numel() > room else entering])
        if not active.numel():
            return None
        slots = self._admit(active)
        start, gradient, weights = (vector.index_select(0, active) for vector in (x, gradient, self._weights))
        signs = torch.where(start != 0, start, -gradient).sign_()
        point = self._descend(_square(self._products, slots), start, gradient.addcmul_(weights, signs), signs)
        self.work += CALL_WORK + ENTRY_WORK * self._A.entries
        self.steps += 1
        image = self._seen.T.mv(x.new_zeros(self._seen.shape[0]).index_copy_(0, slots, point))
        return torch.zeros_like(x).index_copy_(0, active, point), image

    def _descend(self, gram: Tensor, point: Tensor, slope: Tensor, signs: Tensor, depth: int = 20) -> Tensor:
        """Go to the minimum over the orthant, fixing at zero each element that reaches it."""
        direction = self._solve(gram, slope).neg_()
        target = point + direction
        crossing = target * signs < 0
        if not crossing.any():
            return target
        move = target.masked_fill_(crossing, 0) - point
        change = gram.mv(move)
        if dot(move, change) / 2 + dot(move, slope) > 0:
            # The projected step climbs. Stop instead where one of the elements reaches zero.
            reach = torch.where(crossing, -point / direction, torch.inf)
            breaks = reach[crossing].sort().values
            lengths = breaks[[2**i - 1 for i in range(len(breaks).bit_length())], None]
            moves = torch.where(reach <= lengths, -point, lengths * direction)
            changes = moves @ gram
            best = ((changes / 2 + slope) * moves).sum(1).argmin()
            move, change, crossing = moves[best], changes[best], reach <= lengths[best]
        point, free = point + move, crossing.logical_not().nonzero()[:, 0]
        if depth == 0 or not free.numel():
            return point
        rest, slope, signs = (vector.index_select(0, free) for vector in (point, slope + change, signs))
        return point.index_copy_(0, free, self._descend(_square(gram, free), rest, slope, signs, depth - 1))

    def _solve(self, gram: Tensor, rhs: Tensor) -> Tensor:
        """Solve with the least ridge that makes the matrix definite: the columns may be dependent."""
        self.work += _solve_work(rhs.numel())
        for ridge in (0, 1e3, 1e6):
            padded = (
                gram + (gram.diagonal() * (ridge * torch.finfo(gram.dtype).eps)).diag() if ridge else gram
            )
            factor, failed = torch.linalg.cholesky_ex(padded.T)
            if not failed:
                return torch.cholesky_solve(rhs.unsqueeze(1), factor).squeeze(1)
        return torch.zeros_like(rhs)

    def _admit(self, active: Tensor) -> Tensor:
        """Extend the Gram matrix to these columns, and return their places in it."""
        if self._seen.shape[0] > 2 * active.numel() + 100:
            self._forget()
        new = active.masked_select(self._slots.index_select(0, active) < 0)
        if new.numel():
            known, columns = self._seen.shape[0], self._columns_of(new)
            self._slots.index_copy_(0, new, torch.arange(known, known + new.numel(), device=new.device))
            self._seen = torch.cat([self._seen, columns]) if known else columns
            products = columns @ self._seen.T
            products.diagonal(known).mul_(1 + 10 * torch.finfo(products.dtype).eps)
            self.work += products.numel() * self._rows
            if known:
                products = torch.cat([torch.cat([self._products, products[:, :known].T], dim=1), products])
            self._products = products
        return self._slots.index_select(0, active)

    def _columns_of(self, indices: Tensor) -> Tensor:
        """Return columns of A as the rows of a dense matrix."""
        if self._A.matrix.layout is torch.strided:
            return self._A.matrix.gather(1, indices.expand(self._rows, -1)).T.contiguous()
        return self._A.transpose.to_sparse_coo().index_select(0, indices).to_dense()

    def _forget(self) -> None:
        self._slots = torch.full_like(self._weights, -1, dtype=torch.int64)
        self._seen, self._products = self._weights.new_empty(0, self._rows), self._weights.new_empty(0, 0)


class Polisher:
    """Decides when to take Newton steps, so that their work keeps in step with that of the iterations."""

    def __init__(self, problem: Problem, tol: float) -> None:
        assert isinstance(problem.f.A, Matrix)
        self.newton = Newton(problem.f.A, problem.weights)
        self._problem, self._tol, self._last = problem, tol, problem.origin
        self._iteration_work = CALL_WORK + 3 * ENTRY_WORK * problem.f.A.entries
        self._iterations = self._paused_until = 0

    def improve(self) -> None:
        """Take note of one more iteration, and improve the best point if that work is in proportion."""
        problem, newton = self._problem, self.newton
        self._iterations += 1
        if self._iterations < self._paused_until:
            return
        point, spare_work = problem.best, self._iterations * self._iteration_work - newton.work
        if point.x.count_nonzero() > problem.f.b.numel():
            if self._iterations < PATIENCE:
                return
            point = self._last  # dependent columns would leave one at a time: it is quicker to build up
        if spare_work < newton.expected_work(int(point.x.count_nonzero())):
            return
        work_limit, self._paused_until = newton.work + 3 * spare_work, self._iterations + 10
        gap = math.inf
        while problem.gap > self._tol and (newton.work < work_limit or problem.gap < gap / 2):
            gap = problem.gap  # steps that halve it go on past the limit: the end is near
            if (found := newton.step(point.x, problem.gradient(point))) is None:
                break
            before, point = point.objective, problem.offer(*found)
            self._last, gradient = point, problem.gradient(point)
            if not point.objective < before:
                self._last = problem.best
                break
            if self._iterations < PATIENCE and _crowded(point.x, gradient, problem.weights):
                self._paused_until = PATIENCE
                break


def _crowded(x: Tensor, gradient: Tensor, weights: Tensor) -> bool:
    """Whether the support has so far to grow that the iterations will get there more cheaply."""
    return int((gradient.abs() > weights).count_nonzero()) > 50 + 2 * int(x.count_nonzero())


def _square(matrix: Tensor, indices: Tensor) -> Tensor:
    """Return these rows and columns."""
    return matrix.index_select(0, indices).gather(1, indices.expand(indices.numel(), -1))


def _solve_work(size: int) -> float:
    return CALL_WORK / 2 + size**3 / 2 + 150 * size**2
