"""The proximity function of a split feasibility problem: its value, gradient and Jacobian."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_splitting._core import checks
from torch_splitting.prox._builtin import sheltered
from torch_splitting.prox.base import Set
from torch_splitting.solvers.linear_map import LinearMap, Matrix, as_linear_map

Sets = Set | tuple[Set, float] | Sequence[Set | tuple[Set, float]] | None
Terms = list[tuple[Set, float]]


def inner(a: Tensor, b: Tensor) -> float:
    """Return ⟨a, b⟩ in double precision, whose range holds the product of any two float32 numbers."""
    return float(torch.dot(a.flatten().cpu().double(), b.flatten().cpu().double()))


class Evaluation:
    """A point x with its image F(x), and what p makes of them.

    Attributes:
        distances: From x to each set of C, then from F(x) to each set of Q.
        value: p(x) = ½ Σ weight·distance².
        pulls: Σ weight·(point − its projection), over C and over Q.
    """

    def __init__(
        self, x: Tensor, image: Tensor, adjoint: Callable[[Tensor], Tensor], sides: tuple[Terms, Terms]
    ) -> None:
        self.x, self.image, self._adjoint = x, image, adjoint
        self.distances: list[float] = []
        self.pulls = torch.zeros_like(x), torch.zeros_like(image)
        self.value = 0.0
        for point, terms, pull in zip((x, image), sides, self.pulls, strict=True):
            for region, weight in terms:
                residual = point - region.project(sheltered(region, point))
                squared = inner(residual, residual)
                self.distances.append(math.sqrt(squared))
                self.value += weight * squared / 2
                pull.add_(residual, alpha=weight)

    @property
    def violation(self) -> float:
        """The largest distance."""
        return math.nan if math.isnan(self.value) else max(self.distances)

    @functools.cached_property
    def gradient(self) -> Tensor:
        """∇p(x), from one product with the transposed Jacobian."""
        return self.pulls[0] + self._adjoint(self.pulls[1])


class Proximity:
    """p(x) = ½ Σ v_i dist²(x, C_i) + ½ Σ w_j dist²(F(x), Q_j).

    Attributes:
        linear: The map, if it is known to be linear.
        held: The set of C that a method keeps x in: the first bounded one, or else the first.
        others: The rest of C.
    """

    def __init__(self, F: Any, x0: Tensor, C: Sets, Q: Sets) -> None:
        self.C, self.Q = _terms("C", C), _terms("Q", Q)
        if not self.Q:
            raise ValueError(f"Q must hold at least one set, got {Q!r}")
        self.function: Callable[[Tensor], Tensor] = F
        self.linear: LinearMap | None = None
        if isinstance(F, LinearMap) or hasattr(F, "rmatvec") or not callable(F):
            self.function = self.linear = as_linear_map("F", F, x0)
            image = self.linear.check(x0, "F")
        else:
            try:
                image = self._trace(x0)[0]
            except RuntimeError as error:
                raise ValueError(f"F fails on x0 (shape {tuple(x0.shape)}, {x0.dtype}): {error}") from error
        if not image.isfinite().all():
            raise ValueError("F(x0) contains NaN or infinity")
        for name, terms, point in (("C", self.C, x0), ("Q", self.Q, image)):
            for region, _ in terms:
                try:
                    region.check(point)
                except ValueError as error:
                    raise ValueError(f"{region!r} cannot serve in {name}: {error}") from error
        index = next((i for i, (region, _) in enumerate(self.C) if region.bounded), 0)
        self.held = self.C[index][0] if self.C else None
        self.others = self.C[:index] + self.C[index + 1 :]

    @property
    def convex(self) -> bool:
        """Whether p is known to be convex."""
        return self.linear is not None and all(region.convex for region, _ in self.C + self.Q)

    def at(self, x: Tensor, *, inside: bool = False, image: Tensor | None = None) -> Evaluation:
        """Evaluate p. `inside` leaves out the held set, and `image` spares a product with a linear map."""
        sides = (self.others if inside else self.C), self.Q
        if self.linear is None:
            return Evaluation(x, *self._trace(x), sides)
        return Evaluation(x, self.linear(x) if image is None else image, self.linear.adjoint, sides)

    def along(self, point: Evaluation, direction: Tensor, *, inside: bool) -> Callable[[float], Evaluation]:
        """Return λ ↦ the point x + λ·direction. A linear map is applied once for the whole line."""
        slope = None if self.linear is None else self.linear(direction)

        def moved(step: float) -> Evaluation:
            image = None if slope is None else point.image.add(slope, alpha=step)
            return self.at(point.x.add(direction, alpha=step), inside=inside, image=image)

        return functools.lru_cache(maxsize=1)(moved)

    def lipschitz(self, like: Tensor) -> float:
        """Return a Lipschitz constant of ∇p on the held set. The map must be linear."""
        assert self.linear is not None
        return total_weight(self.others) + total_weight(self.Q) * self.linear.norm(like) ** 2

    def jacobian(self, point: Evaluation) -> Tensor:
        """Return the Jacobian of F as a dense matrix."""
        x, image = point.x, point.image
        if isinstance(self.linear, Matrix) and x.dim() == 1:
            return self.linear.matrix.to_dense()
        if self.linear is not None:
            return _rows(self.linear.adjoint, image)
        return _rows(self._trace(x, reusable=True)[1], image)

    def _trace(self, x: Tensor, *, reusable: bool = False) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Return F(x) and y ↦ Jᵀy. No `.grad` of a module is touched."""
        leaf = x.detach().requires_grad_()
        with torch.enable_grad():
            image = checks.floating("the result of F", self.function(leaf))

        def adjoint(y: Tensor) -> Tensor:
            (result,) = torch.autograd.grad(image, leaf, y, retain_graph=reusable, allow_unused=True)
            if result is None:
                raise ValueError(_NO_GRAPH)
            return result

        if not image.requires_grad:
            raise ValueError(_NO_GRAPH)
        return image.detach(), adjoint


_NO_GRAPH = "autograd finds no path from x to F(x): write F in torch operations, or pass a LinearMap"


def total_weight(terms: Terms) -> float:
    """Return the sum of the weights."""
    return sum(weight for _, weight in terms)


def _rows(adjoint: Callable[[Tensor], Tensor], image: Tensor) -> Tensor:
    def row(index: int) -> Tensor:
        unit = image.new_zeros(image.numel())
        unit[index] = 1
        return adjoint(unit.view(image.shape)).flatten()

    return torch.stack([row(index) for index in range(image.numel())])


def _terms(name: str, sets: Any) -> Terms:
    def weighted(item: Any) -> bool:
        return isinstance(item, tuple | list) and len(item) == 2 and not isinstance(item[1], Set | Sequence)

    if sets is None:
        return []
    terms = []
    for item in sets if isinstance(sets, tuple | list) and not weighted(sets) else [sets]:
        region, weight = item if weighted(item) else (item, 1.0)
        if not isinstance(region, Set):
            raise TypeError(f"{name} must be a Set, or a list of sets or (set, weight) pairs, got {region!r}")
        terms.append((region, checks.positive(f"the weight of {region!r} in {name}", weight)))
    return terms
