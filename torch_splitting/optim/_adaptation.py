"""How `InertialADMM` adapts its penalty, inertia and proximal weight.

Each option is multiplied by a factor, which is revised every `PERIOD` steps from that step's
residuals. The revisions fade as 1/k², so that the convergence theory for fixed values takes over.
"""

import math

PERIOD = 10
START = {"rho": 1.0, "inertia": 1.0, "mu": 1.0, "imbalance": 0.0}
ADAPTABLE = ("rho", "inertia", "mu")

_HORIZON = 1000  # the step at which revisions have faded to a quarter
# The ratio of the primal to the dual residual that is left alone. It falls without bound as ρ grows,
# but levels off at a few as ρ shrinks, hence the lopsided range.
_BALANCED = (math.log(0.1), math.log(1.5))


def revise(factors: dict[str, float], residuals: dict[str, float], lr: float, step: int) -> dict[str, float]:
    """Return the next factors, with the smoothed log ratio of the residuals under "imbalance"."""
    fade = 1 / (1 + step / _HORIZON) ** 2
    rho, imbalance = factors["rho"], factors["imbalance"]
    # primal/lr is a gradient, as the dual residual is, so the balance holds still while lr decays.
    primal, dual = residuals["primal"], lr * residuals["dual"]
    if lr > 0 and 0 < primal + dual < math.inf:
        floor = 1e-3 * (primal + dual)
        imbalance = (imbalance + math.log((primal + floor) / (dual + floor))) / 2
        if not _BALANCED[0] <= imbalance <= _BALANCED[1]:
            rho *= (1 + fade) ** math.copysign(1, imbalance)

    # When x turns back on itself, inertia is overshooting and the proximal term should damp it.
    change = 0.5 if residuals["_turn"] > residuals["_advance"] else 2.0
    inertia, mu = (min(max(f, 1e-3), fade) for f in (factors["inertia"] * change, factors["mu"] / change))
    return {"rho": rho, "inertia": inertia, "mu": mu, "imbalance": imbalance}
