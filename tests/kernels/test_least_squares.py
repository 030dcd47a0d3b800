"""The one-pass misfit and gradient, against two matrix products."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.kernels.test_agreement import laid_out, threads
from torch_splitting import _native

pytestmark = pytest.mark.extension


def integers(*shape, dtype):
    """Small whole numbers, whose sums are exact in any order."""
    return torch.randint(-2, 3, shape).to(dtype)


def assert_exact(rows, columns, dtype, layout="contiguous"):
    A, x, b = (integers(*shape, dtype=dtype) for shape in [(rows, columns), (columns,), (rows,)])
    assert _native.accepts(A)
    misfit, gradient = _native.least_squares(A, laid_out(x, layout), laid_out(b, layout))
    assert torch.equal(misfit, A @ x - b)
    assert torch.equal(gradient, A.T @ (A @ x - b))


@given(
    rows=st.integers(0, 9),
    columns=st.integers(0, 70),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    layout=st.sampled_from(["contiguous", "gaps", "offset"]),
)
def test_it_equals_two_products(rows, columns, dtype, layout):
    assert_exact(rows, columns, dtype, layout)


@pytest.mark.parametrize("shape", [(701, 403), (2, 150_001), (1, 200_000)])
def test_threads_share_the_rows(shape):
    with threads(3):
        assert_exact(*shape, torch.float64)


def arguments(**changes):
    sizes = {"matrix": (3, 5), "x": (5,), "b": (3,), "misfit": (3,), "gradient": (5,)}
    return {name: torch.ones(size) for name, size in sizes.items()} | changes


def test_opcheck():
    outcomes = torch.library.opcheck(_native.operator("least_squares"), tuple(arguments().values()))
    assert set(outcomes.values()) == {"SUCCESS"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"matrix": torch.ones(15)}, "must be 2-D"),
        ({"matrix": torch.ones(5, 3).T}, "contiguous"),
        ({"matrix": torch.ones(3, 5).half()}, "float32 or float64"),
        ({"x": torch.ones(4)}, "x must be a vector of length 5"),
        ({"b": torch.ones(3, 1)}, "b must be a vector of length 3"),
        ({"b": torch.ones(3).double()}, "b differs from the matrix"),
        ({"misfit": torch.ones(2)}, "misfit must be a vector of length 3"),
        ({"gradient": torch.ones(1).expand(5)}, "gradient has elements that share memory"),
    ],
)
def test_it_checks_its_arguments_before_it_writes(changes, message):
    given = arguments(**changes)
    with pytest.raises(RuntimeError, match=message):
        _native.operator("least_squares")(**given)
    assert all((tensor == 1).all() for tensor in given.values())
