"""When ADMM stops: its residuals, its stopping rules, and the test for an infeasible constraint."""

import math
from collections.abc import Collection

import torch
from torch import Tensor

from torch_splitting._core import checks
from torch_splitting._core.numerics import dot, norm
from torch_splitting.solvers._admm.blocks import Block
from torch_splitting.solvers._admm.iteration import Iteration
from torch_splitting.solvers._loop.driver import Method, Step
from torch_splitting.solvers._loop.scales import ADVICE, SLACK, Curvature, filled, row_lengths
from torch_splitting.solvers._loop.stopping import Verdict, converged, diverged, negligible
from torch_splitting.solvers.linear_map import LinearMap, Scaling

RULES = {
    "residuals": "both residuals are within",
    "iterates": "for {} iterations x and z changed by less than",
    "objective": "for {} iterations the objective changed by less than",
}


class Judge:
    """Measures each iterate against the optimality conditions, and says when to stop.

    The conditions are Ax + Bz = c, 0 ∈ ∂f(x) + Aᵀy and 0 ∈ ∂g(z) + Bᵀy. Their residuals hold whatever
    led to the iterate: the proximal and inertial terms, a jump, and the error of an inner solve.
    """

    def __init__(self, run: Iteration, stop: str | Collection[str], tol: float, patience: int) -> None:
        names = stop if isinstance(stop, list | tuple | set | frozenset) else [stop]
        self._streaks = {checks.choice("stop", name, RULES): 0 for name in names}
        self._run, self._tol, self._patience = run, tol, checks.integer("patience", patience, minimum=1)
        self._small, self._first_rho = negligible(run.u), run.rho
        self._constant = 0.0 if run.c is None else norm(run.c)
        self._slope = run.x.natural_slope()
        self._start = max(norm(run.x.image), norm(run.z.image))
        self._before = (run.x.point, run.z.point, math.inf)
        self._first_x, self._doubted = run.x.point, False
        self._curvature = None if run.x.smooth is None else Curvature(run.x.smooth, run.x.point)
        self._scales: tuple[Tensor, list[Tensor]] | None = None
        self._primal = self._primal_before = self._primal_error = self._dual_error = math.inf

    def steps(self) -> Method:
        """Iterate, and judge each iterate."""
        while True:
            self._run.step()
            values, verdict = self._measure(), self._verdict()
            state = (
                f"the relative residuals are {self._primal_error:.1e} (primal, the constraint's violation) "
                f"and {self._dual_error:.1e} (dual), and tol is {self._tol:g}"
            ) + f", but {ADVICE}" * self._doubted
            yield Step(self._run.x.point, values, state, verdict, self._run.z.point)

    def _measure(self) -> dict[str, float]:
        """Return the record of the iteration that has just ended."""
        run = self._run
        value, gradient = run.x.evaluate()
        self._objective = value + run.z.value()
        self._primal, self._multiplier = norm(run.violation()), run.rho * norm(run.u)
        self._extent = max(norm(run.x.image), norm(run.z.image), self._constant)
        natural = max(
            self._multiplier / max(run.rho, run.natural_rho or 0),
            run.x.gain * norm(run.x.point),
            self._small * self._start,
        )
        self._extent = max(self._extent, self._small * natural)
        self._primal_error = _ratio(self._primal, self._extent)
        self._dual = self._measure_dual(gradient)
        return {
            "objective": self._objective,
            "primal_residual": self._primal,
            "dual_residual": self._dual,
            "rho": run.rho,
            "inertia": run.inertia,
            "mu": run.z.mu,
        }

    def _verdict(self) -> Verdict | None:
        """Return why to stop after the iteration just measured, or None to go on."""
        if not math.isfinite(self._primal + self._dual):
            advice = "look at what f and the prox of g return, and at whether the problem is bounded below"
            return diverged(self._run.k, advice)
        for rule in self._streaks:
            self._streaks[rule] = self._streaks[rule] + 1 if self._holds(rule) else 0
            # Iterates also stand still far from a solution, so those rules need roughly small residuals.
            needed, bound = (1, self._tol) if rule == "residuals" else (self._patience, self._tol**0.5)
            if self._streaks[rule] >= needed and self._within(bound):
                self._measure_dual(self._run.x.verify())
                if not self._within(bound):
                    self._run.report_rounding()
                elif self._holds_in_any_units(bound):
                    return converged(self._run.k, f"{RULES[rule].format(needed)} a relative {self._tol:g}")
                else:
                    self._doubted = True
        self._before = (self._run.x.point, self._run.z.point, self._objective)
        return self._infeasible() if self._run.k % 10 == 0 else None

    def _measure_dual(self, gradient: Tensor) -> float:
        run = self._run
        parts = [self._stationarity(run.x, gradient)]
        if run.z.linearised or run.z.mu:  # otherwise the z update meets its condition exactly
            parts.append(self._stationarity(run.z, run.z.verify()))
        self._dual_error = max(error for _, error in parts)
        return math.hypot(*(size for size, _ in parts))

    def _stationarity(self, block: Block, gradient: Tensor) -> tuple[float, float]:
        """Return ‖gradient + Kᵀy‖, as it is and relative to its terms."""
        run = self._run
        size = norm(gradient.add(block.K.adjoint(run.u), alpha=run.rho))
        floor = block.gain * max(self._multiplier / 100, self._least_multiplier())
        return size, _ratio(size, max(norm(gradient), floor))

    def _least_multiplier(self) -> float:
        """Return the size under which the multiplier counts as 0."""
        if self._slope:
            return self._small * self._slope / self._run.x.gain
        return self._small * min(self._run.rho, self._first_rho) * self._extent

    def _holds_in_any_units(self, bound: float) -> bool:
        """Test again, with each variable and each row of the constraint in units of its own."""
        run, point, y = self._run, self._run.x.point, self._run.rho * self._run.u
        if isinstance(run.x.K, Scaling) and isinstance(run.z.K, Scaling) and run.x.K.factor:
            point = point - run.violation() / run.x.K.factor  # the solution is z: judge the x that it gives
        elif not self._meets_each_row(y, SLACK * bound):
            return False
        if self._curvature is None or run.x.smooth is None:
            return True
        value, gradient = run.x.smooth.evaluate(point)
        sizes = value, self._objective, dot(y.abs(), run.x.image.abs())
        return self._curvature.settles(point, gradient + run.x.K.adjoint(y), sizes, bound, run.k)

    def _meets_each_row(self, y: Tensor, bound: float) -> bool:
        """Test the constraint, and each block whose update is linearised, after equilibrating them."""
        run = self._run
        rows, columns = self._scales = self._scales or self._find_scales()
        drift = self._multiplier / max(run.rho, run.natural_rho or 0) / float(rows.max())
        least = self._small * max(norm(run.x.point * columns[0]), norm(self._first_x * columns[0]), drift)
        if norm(run.violation() / rows) > bound * max(
            norm(run.x.image / rows), norm(run.z.image / rows), least
        ):
            return False
        least = max(norm(y * rows) / 100, self._least_multiplier() * float(rows.min()))
        blocks = [pair for pair in zip((run.x, run.z), columns, strict=True) if pair[0].linearised]
        slopes = [(block.verify() / scales, block.K.adjoint(y) / scales) for block, scales in blocks]
        return all(norm(own + pull) <= bound * max(norm(own), least) for own, pull in slopes)

    def _find_scales(self) -> tuple[Tensor, list[Tensor]]:
        """Return the scale of each row of the constraint, and of each variable of the two blocks."""
        x, z = self._run.x, self._run.z
        rows = filled(_rows(x.K, x.point), of_z := _rows(z.K, z.point))
        columns = _rows(x.K, rows, 1 / rows, adjoint=True)
        if self._curvature is not None and (bending := self._curvature.columns(x.point)).any():
            columns = bending
        columns = filled(columns)
        rows = filled(_rows(x.K, x.point, 1 / columns), of_z)
        return rows, [columns, filled(_rows(z.K, rows, 1 / rows, adjoint=True))]

    def _within(self, bound: float) -> bool:
        return self._primal_error <= bound and self._dual_error <= bound

    def _holds(self, rule: str) -> bool:
        x, z, objective = self._before
        if rule == "iterates":
            moves = ((self._run.x, x), (self._run.z, z))
            return all(
                norm(block.point - old) <= self._tol * max(norm(old), self._extent / block.gain)
                for block, old in moves
            )
        if rule == "objective":
            if math.isnan(self._objective):
                raise ValueError(
                    'stop="objective" needs the values of f and g: a plain prox function has none'
                )
            return abs(self._objective - objective) <= self._tol * abs(self._objective) < math.inf
        return True

    def _infeasible(self) -> Verdict | None:
        """Test whether (x, z) minimises a nonzero violation over the domains of f and g."""
        run, eps = self._run, torch.finfo(self._run.u.dtype).eps
        steady = abs(self._primal - self._primal_before) <= 1e-3 * self._primal
        self._primal_before = self._primal
        if not steady or self._primal_error <= max(self._tol, 1e4 * eps):
            return None
        rounding = min(10 * eps * (self._extent + norm(run.u)), 1e-3 * self._primal)
        violation, bound = run.violation(), max(1e-8 * self._primal, rounding)
        for block in (run.x, run.z):
            downhill = block.point.sub(block.K.adjoint(violation), alpha=block.gain**-2)
            if not block.gain * norm(block.into_domain(downhill) - block.point) <= bound:
                return None
        return Verdict(
            "infeasible",
            f"The constraint is infeasible: ‖Ax + Bz − c‖ stays at {self._primal:.3g}, and no move within "
            "the domains of f and g lowers it (if they are not convex, another start might).",
        )


def _rows(K: LinearMap, like: Tensor, weights: Tensor | float = 1.0, adjoint: bool = False) -> Tensor:
    """Return the lengths of the rows of a map, or of its adjoint, with its input weighted."""
    if isinstance(K, Scaling):
        return torch.full_like(like, abs(K.factor)) * weights
    return row_lengths(lambda v: (K.adjoint if adjoint else K)(v * weights), like)


def _ratio(size: float, scale: float) -> float:
    return size / scale if scale else (math.inf if size else 0.0)
