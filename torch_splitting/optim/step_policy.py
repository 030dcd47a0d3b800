"""Ghadimi and Lan's steps for RSG and RSGF, with their stopping index and their bounds."""

import math
import random
from dataclasses import dataclass

from torch_splitting._core import checks

POLICIES = ("constant", "rising", "falling")


@dataclass(frozen=True)
class StepPolicy:
    """The steps γ_1, ..., γ_N that the theory prescribes, and what follows from them.

        "constant"   γ_k = min(1/L, D/(σ√N))
        "rising"     γ_k = min(1/L, D√k/(σN))
        "falling"    γ_k = min(1/L, D/(σ(kN)^¼))

    For RSGF in n variables, the first term is divided by 4(n + 4) and the second by √(n + 4).

    Args:
        steps: The budget N.
        lipschitz: L, a Lipschitz constant of ∇f.
        sigma: σ, where E‖g − ∇f‖² ≤ σ² for a stochastic gradient g.
        distance: D, a guess at D_f = √(2(f(x₁) − f*)/L).
        policy: One of the three above.
        dimension: n, for RSGF. None stands for RSG.

    Reference:
        Ghadimi and Lan, 2013, arXiv:1309.5549.

    Examples:
        >>> policy = StepPolicy(steps=100, lipschitz=1.0, sigma=2.0, distance=1.0)
        >>> policy.step_size(1), round(policy.bound(), 2)
        (0.05, 0.41)
    """

    steps: int
    lipschitz: float
    sigma: float
    distance: float = 1.0
    policy: str = "constant"
    dimension: int | None = None

    def __post_init__(self) -> None:
        checks.integer("steps", self.steps, minimum=1)
        checks.positive("lipschitz", self.lipschitz)
        checks.nonnegative("sigma", self.sigma)
        checks.positive("distance", self.distance)
        checks.choice("policy", self.policy, POLICIES)
        if self.dimension is not None:
            checks.integer("dimension", self.dimension, minimum=0)

    def step_size(self, k: int) -> float:
        """Return γ_k, for k from 1."""
        horizon = {
            "constant": math.sqrt(self.steps),
            "rising": self.steps / math.sqrt(k),
            "falling": (k * self.steps) ** 0.25,
        }[self.policy]
        noisy = self.distance / (self.sigma * horizon) if self.sigma else math.inf
        if self.dimension is None:
            return min(1 / self.lipschitz, noisy)
        return min(1 / (4 * self.lipschitz * (self.dimension + 4)), noisy / math.sqrt(self.dimension + 4))

    def weight(self, k: int) -> float:
        """Return what P(R = k) is proportional to: 2γ_k − Lγ_k², or γ_k − 2L(n + 4)γ_k² for RSGF."""
        step = self.step_size(k)
        if self.dimension is None:
            return 2 * step - self.lipschitz * step**2
        return step - 2 * self.lipschitz * (self.dimension + 4) * step**2

    def draw_stop_index(self, seed: int) -> int:
        """Return R in 1, ..., N, by rejection: the time does not grow with N."""
        generator = random.Random(seed)
        largest = max(self.weight(1), self.weight(self.steps))  # the weights are monotone in k
        while True:
            k = generator.randint(1, self.steps)
            if generator.random() * largest <= self.weight(k):
                return k

    @property
    def smoothing(self) -> float:
        """The largest μ that the bound for RSGF allows if D = D_f: D/((n + 4)√(2N))."""
        if self.dimension is None:
            raise ValueError("smoothing belongs to RSGF: give the policy a dimension")
        return self.distance / ((self.dimension + 4) * math.sqrt(2 * self.steps))

    def bound(self, true_distance: float | None = None) -> float:
        """Return a bound on E‖∇f(x_R)‖², given D_f, which is D by default.

        The constant policy has a closed form. The others take the sums of the general theorem, which for
        RSGF assume μ ≤ `smoothing`.
        """
        L, sigma, N, D = self.lipschitz, self.sigma, self.steps, self.distance
        Df = D if true_distance is None else checks.nonnegative("true_distance", true_distance)
        m = None if self.dimension is None else self.dimension + 4
        if self.policy == "constant":
            descent, noise = L * Df**2 / N, (D + Df**2 / D) * sigma / math.sqrt(N)
            return L * (descent + noise if m is None else 12 * m * descent + 4 * math.sqrt(m) * noise)
        indices = range(1, N + 1)
        total, squares = sum(map(self.weight, indices)), sum(self.step_size(k) ** 2 for k in indices)
        if m is None:
            return L * (Df**2 + sigma**2 * squares) / total
        drift = 1 + L * m**2 * (sum(map(self.step_size, indices)) / 4 + L * squares)
        return L * (Df**2 + 2 * self.smoothing**2 * m * drift + 2 * m * sigma**2 * squares) / total
