import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_splitting import _native

pytestmark = pytest.mark.extension
SIZES = st.sampled_from([1, 2, 15, 16, 17, 191, 192, 193, 257, 600])


@pytest.fixture(params=[1, 2], scope="module")
def threads(request):
    torch.set_num_threads(request.param)
    yield
    torch.set_num_threads(1)


@pytest.mark.parametrize("level", range(4))
@given(
    SIZES,
    SIZES,
    st.sampled_from([1, 2, 4, 5, 16, 17, 33, 70]),
    st.sampled_from([0, 0.02, 0.3, 1]),
    st.booleans(),
    st.booleans(),
)
def test_every_instruction_set_gives_the_dense_product(
    threads, level, rows, columns, samples, density, planar, biased
):
    assert _native.why_inactive("cpu") is None
    weight = torch.randn(rows, columns) * (torch.rand(rows, columns) < 2 * density * torch.rand(rows, 1))
    bias, x = torch.randn(rows) * biased, torch.randn(2 if planar else 1, samples, columns)
    expected = (x.double() @ weight.double().T + bias).float()
    matrix = _native.SparseMatrix(weight, level)
    added = bias if biased else None
    found = matrix.times(x.mT.contiguous(), added, True).mT if planar else matrix.times(x, added, False)
    assert_close(found, expected, rtol=1e-5, atol=5e-5)


@pytest.mark.parametrize("samples", [1, 3, 20, 40])
def test_nan_stays_in_its_own_sample_and_its_own_call(samples):
    assert _native.why_inactive("cpu") is None
    weight = torch.randn(40, 200) * (torch.rand(40, 200) < 0.3)
    matrix, x = _native.SparseMatrix(weight), torch.randn(samples, 200)
    assert matrix.times(torch.full((64, 200), torch.nan), None, False).isnan().all()
    x[-1, 7] = torch.nan
    y = matrix.times(x, None, False)
    assert y[:-1].isfinite().all()
    assert y[-1, weight[:, 7] != 0].isnan().all()


def test_tensors_that_the_kernel_cannot_read_are_declined():
    assert _native.why_inactive("cpu") is None
    matrix, freed = _native.SparseMatrix(torch.ones(3, 4)), torch.ones(2, 4)
    freed.untyped_storage().resize_(0)
    unfit = (
        torch.ones(2, 5),
        torch.ones(4, 2).T,
        torch.ones(2, 4).double(),
        torch.ones(2, 4, device="meta"),
        freed,
    )
    assert [matrix.times(x, None, False) for x in (*unfit, torch.ones(2, 4)._neg_view())] == [None] * 6
    biases = torch.ones(2), torch.ones(3).double(), torch.ones(6)[::2]
    assert [matrix.times(torch.ones(2, 4), bias, False) for bias in biases] == [None] * 3
