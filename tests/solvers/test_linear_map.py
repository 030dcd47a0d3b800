import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch

from torch_splitting.solvers.linear_map import LinearMap, as_linear_map

FORMS = {
    "dense": lambda m: m,
    "coo": lambda m: m.to_sparse(),
    "csr": lambda m: m.to_sparse_csr(),
    "csc": lambda m: m.to_sparse_csc(),
    "lists": lambda m: m.tolist(),
    "numpy": lambda m: m.numpy(),
    "reversed numpy": lambda m: m.flip(0).numpy()[::-1],
    "big-endian numpy": lambda m: m.numpy().astype(">f8"),
    "scipy sparse": lambda m: scipy.sparse.csr_array(m.numpy()),
    "scipy operator": lambda m: scipy.sparse.linalg.aslinearoperator(m.numpy()),
    "pair": lambda m: (m.matmul, m.T.matmul),
}


@pytest.mark.filterwarnings("ignore:Sparse CS")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_acts_as_the_matrix(form):
    matrix, x, y = torch.randn(7, 5).double(), torch.randn(5).double(), torch.randn(7).double()
    A = as_linear_map("A", FORMS[form](matrix), x)
    torch.testing.assert_close(A.check(x), matrix @ x)
    torch.testing.assert_close(A.adjoint(y), matrix.T @ y)
    torch.testing.assert_close(A.misfit(x, y), (matrix @ x - y, matrix.T @ (matrix @ x - y)))
    assert A.domain(y).shape == x.shape
    assert A.norm(x) == pytest.approx(torch.linalg.matrix_norm(matrix, 2).item())
    with pytest.raises(ValueError, match=r"does not fit.*\(7,\)"):
        A.check(y)


@pytest.mark.extension
@pytest.mark.parametrize("problems", [(), (2,)])
def test_a_large_matrix_gives_its_misfit_in_one_pass(problems):
    matrix, x, b = (torch.randn(shape).double() for shape in [(600, 500), (500, *problems), (600, *problems)])
    A = as_linear_map("A", matrix)
    assert A.one_pass
    assert not as_linear_map("A", matrix.T).one_pass
    torch.testing.assert_close(A.misfit(x, b), (matrix @ x - b, matrix.T @ (matrix @ x - b)))
    torch.testing.assert_close(A.misfit(x), (matrix @ x, matrix.T @ (matrix @ x)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_norm_errs_slightly_high(dtype):
    for matrix in (torch.randn(200, 300), torch.eye(400).diff(dim=0), torch.zeros(3, 4), torch.eye(9)):
        exact = torch.linalg.matrix_norm(matrix.double(), 2).item()
        like = torch.zeros(matrix.shape[1], dtype=dtype)
        assert exact * (1 - 1e-5) <= as_linear_map("A", matrix, like).norm(like) <= exact * 1.02


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_wrong_adjoint_is_caught_in_high_dimension(dtype):
    x = torch.zeros(300, 300, dtype=dtype)
    LinearMap(lambda v: v.roll(1), lambda v: v.roll(-1)).check(x)
    for adjoint in (lambda v: v.roll(1), lambda v: 1.001 * v.roll(-1), lambda v: v.roll(-1).tril(290)):
        with pytest.raises(ValueError, match="adjoint of A is wrong"):
            LinearMap(lambda v: v.roll(1), adjoint).check(x)


@pytest.mark.parametrize(
    ("value", "error", "message"),
    [
        (np.array([[1.0, np.nan]]), ValueError, "A contains NaN"),
        (torch.tensor([[0, torch.inf]]).to_sparse(), ValueError, "A contains infinity"),
        (torch.ones(3), ValueError, "2 dimensions"),
        (torch.ones(0, 3), ValueError, "empty"),
        (torch.ones(2, 2, dtype=torch.complex64), TypeError, "complex"),
        (torch.diff, TypeError, "no adjoint"),
        ("text", TypeError, "real numbers"),
    ],
)
def test_bad_maps_are_named(value, error, message):
    with pytest.raises(error, match=message):
        as_linear_map("A", value)
