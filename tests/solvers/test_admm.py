import cvxpy as cp
import pytest
import torch

from tests.solvers.composite import (
    assert_stationary,
    lasso_objective,
    lasso_optimum,
    logistic,
    optimum,
    randn,
    squares,
)
from torch_splitting import L0, L1, L2, MCP, SCAD, TV1D, Box, LHalf, soft_threshold
from torch_splitting.solvers import LeastSquares, LinearMap, admm, lasso

FORMS = {"dense": lambda M: M, "sparse": lambda M: M.to_sparse(), "free": lambda M: LinearMap(M.mv, M.T.mv)}
MATRICES = {
    "wide": lambda: randn(20, 40),
    "tall": lambda: randn(40, 20),
    "rank 5": lambda: randn(30, 5) @ randn(5, 30),
    "orthogonal rows": lambda: 3 * torch.linalg.qr(randn(40, 20)).Q.T,
    "orthogonal columns": lambda: 3 * torch.linalg.qr(randn(40, 20)).Q,
    "mask": lambda: (randn(30) > 0).double().diag() * 2,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", MATRICES)
def test_lasso_reaches_the_optimum(kind, form):
    M = MATRICES[kind]()
    b = randn(len(M))
    result, least = admm(LeastSquares(FORMS[form](M), b), L1(1.0)), lasso_optimum(M, b, 1.0)
    assert (result.converged, result.status) == (True, "converged")
    assert lasso_objective(M, b, 1.0, result.z) == pytest.approx(least, rel=1e-6)
    assert result.history["objective"][-1] == pytest.approx(least, rel=1e-6)
    torch.testing.assert_close(result.dual, M.T @ (b - M @ result.z), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "options",
    [
        {"variant": "plain"},
        {"variant": "inertial"},
        {"inertia": 0.2, "mu": 0.5},
        {"rho": 1e-6},
        {"rho": 1e8},
        {"rho": lambda k: min(1 + k, 10), "inertia": lambda k: 0.2 / (1 + k), "mu": lambda k: 0.9**k},
    ],
    ids=lambda options: ", ".join(options),
)
def test_every_setting_reaches_the_optimum(options):
    M, b = randn(20, 40), randn(20)
    result = admm(LeastSquares(M, b), L1(1.0), **options)
    assert result.converged
    assert lasso_objective(M, b, 1.0, result.z) == pytest.approx(lasso_optimum(M, b, 1.0), rel=1e-6)


@pytest.mark.parametrize("l1", [0.03, 0.002])
def test_logistic_regression_reaches_the_optimum(l1):
    loss, least = logistic(l1)
    result = admm(loss, L1(l1), x0=torch.zeros(20, dtype=torch.float64))
    assert result.converged
    assert loss(result.z) + l1 * result.z.abs().sum() == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_fused_lasso_reaches_the_optimum(form):
    M, b, x = randn(25, 30), randn(25), cp.Variable(30)
    identity = torch.eye(30, dtype=torch.float64)
    stack = torch.cat([0.3 * identity, identity.diff(dim=0)])
    result = admm(LeastSquares(M, b), L1(1.0), FORMS[form](stack))
    least = optimum(squares(M, x, b) + 0.3 * cp.norm1(x) + cp.norm1(cp.diff(x)))
    assert result.converged
    reached = lasso_objective(M, b, 0.3, result.x) + result.x.diff().abs().sum()
    assert reached == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize(
    ("kind", "form"), [*(("least squares", form) for form in FORMS), ("function", "dense"), ("prox", "dense")]
)
def test_general_constraint_reaches_the_optimum(kind, form):
    M, b, A, B, c = randn(15, 10), randn(15), randn(14, 10), randn(14, 12), randn(14)
    x, z = cp.Variable(10), cp.Variable(12)
    fit = LeastSquares(M, b)
    f, term = {
        "least squares": (fit, squares(M, x, b)),
        "function": (lambda x: fit(x), squares(M, x, b)),
    }.get(kind, (L2(2.0), cp.sum_squares(x)))
    least = optimum(term + cp.norm1(z), [A.numpy() @ x + B.numpy() @ z == c.numpy()])
    result = admm(f, L1(1.0), FORMS[form](A), FORMS[form](B), c)
    x.value = result.x.numpy()
    assert result.converged
    assert term.value + result.z.abs().sum().item() == pytest.approx(least, rel=1e-6)
    assert (A @ result.x + B @ result.z - c).norm() < 1e-6 * c.norm()


@pytest.mark.parametrize("kind", ["exact", "conjugate gradients", "function", "prox"])
def test_a_pinned_z_does_not_send_rho_away(kind):
    A, c = randn(6, 15), randn(6)
    zero = torch.zeros(15, dtype=torch.float64)
    f = {"function": lambda x: x @ x / 2, "prox": L2(1.0)}.get(kind, LeastSquares(1, zero))
    result = admm(f, Box(0, 0), FORMS["free"](A) if kind == "conjugate gradients" else A, c=c, max_iter=500)
    assert result.converged
    torch.testing.assert_close(result.x, A.pinverse() @ c, atol=1e-5, rtol=0)


def test_least_absolute_deviations_with_no_f():
    A, c, x = randn(30, 4), randn(30), cp.Variable(4)
    result = admm(None, L1(1.0), A, c=c)
    assert (A @ result.x - c).abs().sum() == pytest.approx(
        optimum(cp.norm1(A.numpy() @ x - c.numpy())), rel=1e-6
    )


def test_two_operators_and_plain_functions_on_any_shape():
    b = randn(3, 20)
    result = admm(lambda v, step: (v + step * b) / (1 + step), TV1D(0.5), x0=b)
    assert result.converged
    torch.testing.assert_close(result.z, TV1D(0.5).prox(b, 1.0), atol=1e-5, rtol=0)


def test_several_right_sides_are_solved_together():
    M, b, D = randn(12, 8), randn(12, 3), torch.eye(8).diff(dim=0)
    for A in (1.0, D):
        apart = torch.stack([admm(LeastSquares(M, column), L1(1.0), A).x for column in b.T], dim=1)
        torch.testing.assert_close(admm(LeastSquares(M, b), L1(1.0), A).x, apart, atol=1e-5, rtol=0)


@pytest.mark.parametrize("variant", ["accelerated", "inertial"])
@pytest.mark.parametrize("g", [MCP(2.0, 3.0), SCAD(2.0, 3.7), L0(0.3), LHalf(0.7)], ids=repr)
def test_a_nonconvex_g_ends_at_a_stationary_point(g, variant):
    f = LeastSquares(randn(30, 40), randn(30))
    result = admm(f, g, variant=variant)
    assert result.converged
    assert_stationary(f, g, result.z)


@pytest.mark.parametrize(("inertia", "mu", "relaxation"), [(0, 0, 1), (0, 0, 1.6), (0.3, 0.5, 1)])
def test_the_iterates_follow_the_equations_while_rho_changes(inertia, mu, relaxation):
    M, b, A, c = randn(9, 6), randn(9), randn(7, 6), randn(7)
    seen, rhos = [], [1.0, 1.0, 1.0, 1.0, 4.0, 4.0, 4.0, 0.5]
    options = {"rho": rhos.__getitem__, "inertia": inertia, "mu": mu, "relaxation": relaxation}
    admm(LeastSquares(M, b), L1(0.4), A, -1, c, variant="plain", max_iter=8, callback=seen.append, **options)
    z, y, last = -c, torch.zeros_like(c), None
    for k, (rho, iterate) in enumerate(zip(rhos, seen, strict=True)):
        u = y / rho
        x = torch.linalg.solve(M.T @ M + rho * A.T @ A, M.T @ b + rho * A.T @ (z + c - u))
        target = relaxation * (A @ x - c) + (1 - relaxation) * z + u
        state = torch.stack([target, z])
        t, center = state + inertia * (state - last) if k > 1 and rho == rhos[k - 1] else state
        z = soft_threshold((t + mu * center) / (1 + mu), 0.4 / (rho * (1 + mu)))
        y, last = rho * (t - z), state
        torch.testing.assert_close((iterate.x, iterate.z), (x, z))
        stationarity = torch.cat([M.T @ (M @ x - b) + A.T @ y, rho * mu * (z - center)])
        assert iterate.values["dual_residual"] == pytest.approx(stationarity.norm().item())
        assert iterate.values["primal_residual"] == pytest.approx((A @ x - z - c).norm().item())


@pytest.mark.parametrize("A", [1.0, torch.eye(30).diff(dim=0)], ids=["identity", "matrix"])
def test_a_change_of_rho_needs_no_new_decomposition(monkeypatch, A):
    calls, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda matrix: calls.append(1) or eigh(matrix))
    counts = []
    admm(
        LeastSquares(randn(20, 30), randn(20)),
        L1(1.0),
        A,
        rho=1e-4,
        callback=lambda it: counts.append((it.values["rho"], len(calls))),
    )
    rhos, decompositions = map(set, zip(*counts, strict=True))
    assert len(rhos) > 2
    assert len(decompositions) == 1
    assert calls


def test_a_warm_start_resumes_and_shortens_a_path():
    f = LeastSquares(randn(20, 40), randn(20))
    first = admm(f, L1(1.0))
    assert admm(f, L1(1.0), warm_start=first).iterations <= 3
    assert admm(f, L1(0.99), warm_start=first).iterations < admm(f, L1(0.99)).iterations
    halfway = admm(f, L1(1.0), variant="plain", max_iter=5)
    resumed = admm(f, L1(1.0), variant="plain", max_iter=5, warm_start=halfway)
    torch.testing.assert_close(resumed.z, admm(f, L1(1.0), variant="plain", max_iter=10).z)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_scale_of_the_data_changes_nothing(scale):
    M, b = randn(20, 40), randn(20)
    plain, scaled = (admm(LeastSquares(s * M, s * b), L1(s * s)) for s in (1, scale))
    assert abs(plain.iterations - scaled.iterations) <= 2
    torch.testing.assert_close(plain.z, scaled.z, atol=1e-6, rtol=0)


def test_float32_converges_and_inputs_are_left_alone():
    M, b, x0 = torch.randn(20, 40), torch.randn(20), torch.ones(40, requires_grad=True)
    state = torch.get_rng_state()
    result = admm(LeastSquares(M, b), L1(1.0), x0=x0)
    assert result.converged
    assert result.z.dtype == torch.float32
    assert lasso_objective(M, b, 1.0, result.z) == pytest.approx(lasso_optimum(M, b, 1.0), rel=1e-4)
    assert x0.eq(1).all()
    assert torch.equal(state, torch.get_rng_state())
    for tensor in (result.x, result.z, result.dual):
        tensor.mul_(2).requires_grad_()  # an inference tensor would refuse


def test_float32_copes_with_one_dominant_singular_value():
    M = torch.randn(60, 30) + 100
    b = M[:, :4].sum(1) + torch.randn(60)
    l1 = 0.01 * (M.T @ b).max().item()
    result = admm(LeastSquares(M, b), L1(l1), max_iter=1000)
    assert result.converged
    least = lasso_objective(M, b, l1, lasso(M, b, l1).x)
    assert lasso_objective(M, b, l1, result.z) == pytest.approx(least, rel=1e-4)
