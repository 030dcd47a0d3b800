"""The peers of benchmarks.linear.grid. Each gives the weights and the intercept at each point of a path."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn import linear_model


class Strengths(NamedTuple):
    """A falling sequence of l1 + l2, and the share of l1 in each."""

    totals: np.ndarray
    l1_ratio: float


Path = Callable[[Any, np.ndarray, Strengths, float], Sequence[tuple[np.ndarray, Any]]]


class Peer(NamedTuple):
    """A way to fit, the loosest tolerance to try, whether it wants rows, and its own cross-validation."""

    path: Path
    loosest: float
    by_row: bool = False
    validated: Callable[..., Any] | None = None


def warm(model: Any, X: Any, y: np.ndarray, settings: Sequence[dict[str, float]]) -> list[tuple[Any, Any]]:
    fits = (model.set_params(**each).fit(X, y) for each in settings)
    return [(fit.coef_.squeeze().copy(), np.squeeze(fit.intercept_).copy()) for fit in fits]


def descent(X: Any, y: np.ndarray, strengths: Strengths, tol: float, precompute: bool = False) -> Any:
    options = {"l1_ratio": strengths.l1_ratio, "tol": tol, "max_iter": 10**5, "precompute": precompute}
    return warm(
        linear_model.ElasticNet(warm_start=True, **options),
        X,
        y,
        [{"alpha": total} for total in strengths.totals],
    )


def ridge(X: Any, y: np.ndarray, strengths: Strengths, tol: float, solver: str) -> Any:
    model = linear_model.Ridge(solver=solver, tol=tol)
    return warm(model, X, y, [{"alpha": total * len(y)} for total in strengths.totals])


def constant(l1: float) -> float:
    """Return a column's value that makes the penalty on an intercept negligible."""
    return max(l1 / 2e-5, 1)


def logistic(X: Any, y: np.ndarray, strengths: Strengths, tol: float, solver: str) -> Any:
    """LIBLINEAR penalises the intercept, which a large constant column makes negligible."""
    options = {
        "solver": solver,
        "l1_ratio": strengths.l1_ratio,
        "tol": tol,
        "random_state": 0,
        "max_iter": 1000,
    }
    if solver == "liblinear":
        options |= {"intercept_scaling": constant(strengths.totals[-1]), "max_iter": 100}
    model = linear_model.LogisticRegression(warm_start=True, **options)
    return warm(model, X, y, [{"C": 1 / (total * len(y))} for total in strengths.totals])


def by_adelie(X: Any, y: np.ndarray, strengths: Strengths, tol: float, family: str) -> Any:
    import adelie

    matrix = (
        adelie.matrix.sparse(sparse.csc_matrix(X), method="naive")
        if sparse.issparse(X)
        else np.asfortranarray(X)
    )
    options = {"tol": tol, "irls_tol": tol, "early_exit": False, "progress_bar": False}
    glm = getattr(adelie.glm, family)(y)
    state = adelie.grpnet(matrix, glm, alpha=strengths.l1_ratio, lmda_path=strengths.totals, **options)
    return list(zip(state.betas.toarray(), state.intercepts, strict=True))


def celer_squared(X: Any, y: np.ndarray, strengths: Strengths, tol: float) -> Any:
    """Its own cross-validation does not run beside the present scikit-learn."""
    import celer

    model = celer.ElasticNet(l1_ratio=strengths.l1_ratio, tol=tol, warm_start=True)
    return warm(model, X, y, [{"alpha": total} for total in strengths.totals])


def celer_logistic(X: Any, y: np.ndarray, strengths: Strengths, tol: float) -> Any:
    """It has no intercept, and gets LIBLINEAR's constant column."""
    import celer

    value = constant(strengths.totals[-1])
    column = np.full((len(y), 1), value)
    X = (
        sparse.csc_matrix(sparse.hstack([X, column]))
        if sparse.issparse(X)
        else np.asfortranarray(np.c_[X, column])
    )
    path = celer.celer_path(X, 2 * y - 1, "logreg", alphas=strengths.totals * len(y), tol=tol, use_PN=True)[1]
    return [(weights[:-1], value * weights[-1]) for weights in path.T]


def peers_for(loss: str, penalty: str, X: Any, is_validated: bool) -> dict[str, Peer]:
    """Return all that solve a kind of problem, but for those whose matrix would be far too large."""
    partial, is_narrow = functools.partial, X.shape[1] <= 1000
    peers = {"adelie": Peer(partial(by_adelie, family="gaussian" if loss == "squared" else "binomial"), 1e-5)}
    if loss == "squared" and penalty == "ℓ₂":
        solvers = ["lsqr", "sparse_cg"] + ["cholesky"] * (not sparse.issparse(X))
        return peers | {f"`Ridge`, {name}": Peer(partial(ridge, solver=name), 1e-2, True) for name in solvers}
    if loss == "squared":
        own = partial(linear_model.ElasticNetCV, max_iter=10**5)
        peers["`ElasticNet`"] = Peer(descent, 1e-2, validated=own)
        if is_narrow and not sparse.issparse(X) and not is_validated:  # ElasticNetCV decides that itself
            peers["`ElasticNet`, Gram"] = Peer(partial(descent, precompute=True), 1e-2)
        return peers | {"celer": Peer(celer_squared, 1e-2)}
    solvers = {"ℓ₁": ["liblinear"], "elastic net": ["saga"], "ℓ₂": ["lbfgs", "newton-cg"]}[penalty]
    solvers += ["newton-cholesky"] * (penalty == "ℓ₂" and is_narrow)
    peers |= {name: Peer(partial(logistic, solver=name), 1e-2, True) for name in solvers}
    return peers | ({"celer": Peer(celer_logistic, 1e-2)} if penalty == "ℓ₁" else {})
