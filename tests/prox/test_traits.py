"""What an operator says of itself is true, and a user's operator that says the same is treated alike."""

import pytest
import torch

import torch_splitting as ts
from tests.optim.cases import AIDED, assert_identical, make_params, train

MASK = torch.ones(6, 4, dtype=torch.bool)


class Positive(ts.Set):
    def project(self, x):
        return x.clamp(min=0)


class DeclaredPositive(Positive):
    separable = axis_aligned = True


class Half(ts.Set):
    joint = axis_aligned = True

    def magnitude_selection(self, sizes):
        return ts.Selection(sum(sizes) - round(sum(sizes) / 2))

    def project(self, x):
        pytest.fail("the optimizer selects by itself")


@pytest.mark.parametrize("case", AIDED, ids=str)
@pytest.mark.parametrize(
    ("own", "built_in"),
    [(DeclaredPositive(), ts.NonNegative()), (Half(), ts.TopK(sparsity=0.5, scope="group"))],
)
def test_a_users_operator_with_the_same_traits_gives_the_same_run(case, own, built_in):
    runs = make_params(), make_params()
    for params, prox in zip(runs, (own, built_in), strict=True):
        train(case.build(params, prox=prox), params, 8)
    assert_identical(*runs)


def test_without_the_trait_it_is_refused():
    with pytest.raises(ValueError, match=r"precondition=True.*axis_aligned"):
        ts.SDR(make_params(), prox=Positive(), precondition=True)


def test_a_subclass_does_not_inherit_the_traits_that_would_bypass_it():
    class Nothing(ts.TopK):
        def project(self, x):
            return x

    class Weighted(ts.GroupLasso):
        pass

    train(ts.SDR(params := make_params(), prox=Nothing(1)), params, 1)
    assert params[0].all()
    assert Weighted(1.0).slice_dim is None


@pytest.mark.parametrize(
    ("prox", "indicator", "axis_aligned", "slice_dim"),
    [
        (ts.L1(1.0), False, False, None),
        (ts.L2Ball(1.0), True, False, None),
        (ts.NMSparsity(), True, True, None),
        (ts.Scaled(ts.Box(0, 1), 2.0), True, True, None),
        (ts.Shifted(ts.TopK(3), 1.0), True, True, None),
        (ts.PlusL2(ts.Box(0, 1), 2.0), False, False, None),
        (ts.Tied(ts.GroupTopK(1)), True, True, None),
        (ts.FixedSupport(MASK), True, True, None),
        (ts.FixedSupport(MASK, ts.L1(1.0)), False, False, None),
        (ts.GroupLasso(1.0, dim=1), False, False, 1),
        (ts.PlusL2(ts.Shifted(ts.GroupLasso(1.0), 0.5), 1.0), False, False, 0),
        (ts.Shifted(ts.GroupLasso(1.0), torch.ones(6, 4)), False, False, None),
        (ts.Tied(ts.GroupLasso(1.0)), False, False, None),
    ],
    ids=repr,
)
def test_the_traits_are_true(prox, indicator, axis_aligned, slice_dim):
    assert (prox.indicator, prox.axis_aligned, prox.slice_dim) == (indicator, axis_aligned, slice_dim)
    x = 3 * torch.randn(6, 4)
    z = prox.prox(x, 0.5)
    assert torch.allclose(prox.prox(z, 0.5), z) == indicator
    if slice_dim is not None:
        pieces = [prox.prox(piece, 0.5) for piece in x.chunk(2, slice_dim)]
        torch.testing.assert_close(torch.cat(pieces, slice_dim), z)
