import sys

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from sklearn.linear_model import Lasso

from tests.solvers.composite import lasso_objective, lasso_optimum, randn
from torch_splitting.solvers import lasso

METHODS = ["admm", "fista"]
DISTORTIONS = {
    "none": lambda A: A,
    "rank 6": lambda A: A[:, :6] @ randn(6, A.shape[1]),
    "repeated and zero columns": lambda A: torch.cat([A, A[:, :9], 0 * A[:, :2]], dim=1),
    "scaled columns": lambda A: A * torch.logspace(-4, 4, A.shape[1]),
    "scaled rows": lambda A: A * torch.logspace(-2, 2, len(A))[:, None],
    "correlated": lambda A: A.cumsum(1) + 10,
    "tiny": lambda A: A * 1e-9,
    "huge": lambda A: A * 1e9,
}


def assert_optimal(A, b, l1, x):
    """Check the optimality conditions, column by column."""
    pull, slack = A.T @ (b - A @ x), 1e-3 * l1 + 1e-12 * A.norm(dim=0) * b.norm()
    assert (pull.abs() <= l1 + slack).all()
    assert ((pull - l1 * x.sign()).abs() <= slack)[x != 0].all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(50, 20), (20, 50)], ids=["tall", "wide"])
@pytest.mark.parametrize("distortion", DISTORTIONS)
def test_the_defaults_are_accurate(distortion, shape, method):
    A, b = DISTORTIONS[distortion](randn(*shape)), randn(shape[0])
    for share in (0.3, 1e-4):
        l1 = share * (A.T @ b).abs().max().item()
        result = lasso(A, b, l1, method)
        assert result.converged
        assert_optimal(A, b, l1, result.x)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("polish", [True, False])
@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_the_gap_bounds_the_true_error_at_every_iteration(tol, polish, method):
    A, b = randn(30, 60), randn(30)
    result, least = lasso(A, b, 0.5, method, tol=tol, polish=polish), lasso_optimum(A, b, 0.5)
    assert result.converged
    assert lasso_objective(A, b, 0.5, result.x) == pytest.approx(least, rel=tol)
    for objective, gap in zip(result.history["objective"], result.history["gap"], strict=True):
        assert 1 - least / objective <= gap + 1e-7


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "form", [np.array, np.asfortranarray, scipy.sparse.csc_array, scipy.sparse.linalg.aslinearoperator]
)
def test_arrays_give_what_scikit_learn_gives(form, method):
    A, b = (randn(40, 25) * (randn(40, 25) > 0) * torch.linspace(1, 9, 25)).numpy(), randn(40).numpy()
    expected = Lasso(5 / 40, fit_intercept=False, tol=1e-12).fit(A, b).coef_
    result = lasso(form(A), b, 5.0, method)
    assert result.converged
    np.testing.assert_allclose(result.x, expected, atol=1e-6)
    np.testing.assert_array_equal(result.x == 0, expected == 0)


@pytest.mark.parametrize("method", METHODS)
def test_float32_is_accurate_and_stays_float32(method):
    b = torch.randn(20)
    for A in (torch.randn(20, 50) * torch.logspace(-2, 2, 50), torch.linalg.qr(torch.randn(50, 20)).Q.T):
        result = lasso(A, b, 0.1, method)
        assert result.converged
        assert result.x.dtype == torch.float32
        assert lasso_objective(A, b, 0.1, result.x) == pytest.approx(lasso_optimum(A, b, 0.1), rel=1e-6)
    assert lasso((A.mv, A.T.mv), b, 0.1, method).converged
    result.x.mul_(2).requires_grad_()  # an inference tensor would refuse


@pytest.mark.parametrize("method", METHODS)
def test_the_ends_of_the_range(method):
    A, b = randn(30, 8), randn(30)
    for arguments in ((A, b, 1e3), (A, 0 * b, 1.0), (0 * A, b, 1.0), (0 * A, b, 0.0)):
        result = lasso(*arguments, method)
        assert result.converged
        assert not result.x.any()
    torch.testing.assert_close(lasso(A, b, 0.0, method).x, A.pinverse() @ b)
    assert lasso([[2]], [3], 2, method).x.item() == pytest.approx(1)


@pytest.mark.parametrize("method", METHODS)
def test_a_start_at_the_solution_is_recognised(method):
    A, b = randn(20, 40) * torch.logspace(-1, 1, 40), randn(20)
    assert lasso(A, b, 1.0, method, x0=lasso(A, b, 1.0).x).iterations == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"l1": -1}, "l1 must be 0 or more"),
        ({"method": "lars"}, "method must be one of"),
        ({"tol": -1}, "tol must be"),
        ({"b": torch.ones(3, 2)}, "b must be a vector"),
        ({"x0": torch.ones(2)}, "x0 has shape"),
        ({"method": "fista", "rho": 1.0}, "rho belongs to"),
        ({"A": torch.eye(3).double() * 1e200}, "rescale A"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        lasso(**{"A": torch.eye(3), "b": torch.ones(3), "l1": 0.1, **arguments})


@pytest.mark.extension
@pytest.mark.parametrize("share", [0.5, 1e-3])
@pytest.mark.parametrize(
    "form", [lambda A: A, torch.Tensor.to_sparse, scipy.sparse.csc_array, scipy.sparse.csr_matrix]
)
def test_a_cpu_matrix_needs_only_the_working_set_solver(share, form, monkeypatch):
    monkeypatch.setattr(sys.modules["torch_splitting.solvers.lasso"], "Problem", None)
    A = randn(200, 400)
    b = A[:, :10].sum(1) + randn(200)
    l1 = share * (A.T @ b).abs().max().item()
    assert_optimal(A, b, l1, lasso(form(A), b, l1).x)


def test_a_csc_matrix_with_duplicates_is_summed_and_a_corrupt_one_is_refused():
    A, b = scipy.sparse.csc_array(([1.0, 1, 3], [0, 0, 1], [0, 2, 3]), (2, 2)), np.array([4.0, 6])
    np.testing.assert_allclose(lasso(A, b, 1.0).x, [7 / 4, 17 / 9])
    A.indices[2] = 9
    with pytest.raises(ValueError, match="index"):
        lasso(A, b, 1.0)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("method", ["admm", "fista"])
@pytest.mark.parametrize("layout", ["coo", "csr", "csc"])
@pytest.mark.parametrize("library", ["scipy", "torch"])
def test_every_sparse_layout_works_without_the_working_set(library, layout, method):
    dense = np.diag([2.0, 3.0])
    if library == "scipy":
        A = scipy.sparse.coo_array(dense).asformat(layout)
    else:
        A = getattr(torch.tensor(dense), f"to_sparse_{layout}")()
    result = lasso(A, np.array([4.0, 6]), 1.0, method=method, polish=False, tol=1e-12)
    np.testing.assert_allclose(result.x, [7 / 4, 17 / 9], rtol=1e-5)
