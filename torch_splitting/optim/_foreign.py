"""Options that belong to another optimizer, or to none, and what to write instead."""

import difflib
from collections.abc import Collection

_NOT_OFFERED = "it is not offered, so leave it out"
_ADVICE = {
    "betas": "write momentum=betas[0], or use AdamSDR",
    "momentum": "AdamSDR takes betas in its place, and RSGF has none",
    "nesterov": "leave it out: SDR's reflected gradient looks ahead in its place",
    "dampening": "leave it out: the momentum of SDR is already a mean",
    "l1": "write prox=L1(l1)",
    "l2": "write prox=L2(l2), or weight_decay=l2",
    "k": "write prox=TopK(k)",
    "sparsity": "write prox=TopK(sparsity=...), or call sparse_optimizer",
    "foreach": "write fused=False for plain torch",
    "capturable": "a step cannot be captured in a CUDA graph, so leave it out",
    "learning_rate": "write lr",
    "gamma": "write lr",
    "constraint": "write prox",
    "prox": "write constraint, with a bounded set",
    "weight_decay": "add the decay to the loss, or write it as a prox",
    "differentiable": "autograd cannot follow a step, so leave it out",
    "amsgrad": "it is an option of AdamSDR",
    **dict.fromkeys(["fused", "eps"], _NOT_OFFERED),
    **dict.fromkeys(["rho", "inertia", "mu", "adaptive"], "it is an option of InertialADMM"),
    **dict.fromkeys(["precondition", "feedback", "regrowth", "gradient_at"], "it is an option of SDR"),
}


def advice(name: str, options: Collection[str]) -> str | None:
    """Say what to write for a name that is not among the options, or None if it looks like no option."""
    if name in _ADVICE:
        return _ADVICE[name]
    near = difflib.get_close_matches(name, options, n=1, cutoff=0.85)
    return f"did you mean {near[0]}?" if near else None
