"""Groups, patterns, jumps and combinators: what is particular to each."""

import pytest
import torch
from torch.testing import assert_close

import torch_splitting as ts
from torch_splitting.prox._builtin import is_builtin


def test_large_steps_do_not_use_the_textbook_formulas():
    assert ts.MCP(1, 3).prox(torch.tensor(3.8), 4.0) == torch.tensor(3.8)
    assert ts.SCAD(1, 3.7).prox(torch.tensor(4.5), 4.0) == 4.5


@pytest.mark.parametrize(
    "operator",
    [
        ts.GroupLasso(1),
        ts.SparseGroupLasso(1, 1),
        ts.IndexedGroupLasso(1, [[0], [1], []], 0),
        ts.GroupTopK(2),
    ],
    ids=repr,
)
@pytest.mark.parametrize("step", [0.0, 1.0])
def test_an_all_zero_group_gives_zeros_and_a_finite_gradient(operator, step):
    x = torch.tensor([[0.0, 0.0], [3.0, 4.0]], requires_grad=True)
    z = operator.prox(x, step)
    assert z[0].tolist() == [0, 0]
    assert z[1].all()
    assert torch.autograd.grad(z.sum(), x)[0].isfinite().all()


@pytest.mark.parametrize(("n", "m"), [(0, 4), (2, 4), (4, 4), (3, 8), (5, 16)])
def test_n_of_m_runs_along_the_input_channels(n, m):
    x = torch.randint(1, 4, (5, 16, 3, 3)).float().contiguous(memory_format=torch.channels_last)
    blocks, kept = (v.movedim(1, -1).reshape(-1, m) for v in (x, ts.NMSparsity(n, m).project(x)))
    assert (kept.count_nonzero(1) == n).all()
    assert torch.equal(kept.sum(1), blocks.topk(n).values.sum(1))


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_top_k_over_groups_ranks_across_tensors(scale):
    xs = [scale * torch.tensor([[1.0, 1.0], [3.0, 0.0]]), scale * torch.tensor([2.0, 0.5, -4.0]).double()]
    operator = ts.GroupTopK(3, scope="group")
    zs = operator.prox_group(xs, 1.0)
    assert [(z != 0).tolist() for z in zs] == [[[False, False], [True, False]], [True, False, True]]
    assert (operator.value_group(zs), operator.value_group(xs)) == (0, torch.inf)
    assert [z.dtype for z in zs] == [x.dtype for x in xs]


def test_tied_tensors_are_one_matrix():
    xs = [torch.randn(6, 2, 3, 3), torch.randn(6), torch.randn(6).double()]
    norms = (xs[0].square().sum((1, 2, 3)) + xs[1].square() + xs[2].square()).sqrt()
    operator = ts.Tied(ts.GroupLasso(norms.quantile(0.5)))
    factors = (1 - operator.inner.weight / norms).clamp(min=0)
    expected = [(x.movedim(0, -1) * factors).movedim(-1, 0).to(x.dtype) for x in xs]
    assert_close(operator.prox_group(xs, 1.0), expected, rtol=1e-5, atol=1e-6)
    assert operator.value_group(xs).item() == pytest.approx(operator.inner.weight * norms.sum().item())


@pytest.mark.parametrize("wrap", [ts.Scaled, ts.Shifted, ts.PlusL2])
def test_combinators_keep_what_the_inner_operator_is(wrap):
    assert wrap(ts.MCP(1, 3), 0.5).kernel(1.0).name == "piecewise"
    assert wrap(ts.TV1D(1), 0.5).kernel(1.0) is None
    joint, xs = wrap(ts.TopK(2, scope="group"), 0.5), [torch.randn(3), 5 * torch.randn(4)]
    assert joint.joint
    assert_close(torch.cat(joint.prox_group(xs, 1.0)), joint.prox(torch.cat(xs), 1.0))
    own = wrap(ts.soft_threshold, 0.5)
    assert not is_builtin(own)
    assert_close(own.prox(xs[1], 0.7), wrap(ts.L1(1), 0.5).prox(xs[1], 0.7))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.IndexedGroupLasso(1, [[0, 1], [1]]), "overlap, got index 1"),
        (lambda: ts.IndexedGroupLasso([1], [[0], [1]]), "1 numbers for 2 groups"),
        (lambda: ts.IndexedGroupLasso(1, [0, 0, 1]), "each of groups must be a sequence"),
        (lambda: ts.NMSparsity(5, 4), "n must not exceed m"),
        (lambda: ts.NMSparsity().project(torch.ones(4, 3)), "not a multiple of 4"),
        (lambda: ts.GroupTopK(), "one of k and sparsity"),
        (lambda: ts.GroupTopK(1, dim=2).project(torch.ones(4, 3)), "has no dim 2"),
        (lambda: ts.Tied(ts.L1(1)).prox_group([torch.ones(2), torch.ones(3)], 1.0), "one length"),
        (lambda: ts.Tied(ts.NMSparsity()).check_group([torch.ones(2, 4), torch.ones(2)]), r"\(2, 5\)"),
        (lambda: ts.FixedSupport(torch.ones(2).bool(), ts.TV1D(1)), "element-wise"),
        (lambda: ts.Nuclear(1).prox(torch.ones(3), 1.0), "needs a matrix"),
        (lambda: ts.TV2D(1).prox(torch.ones(3), 1.0), "needs an image"),
        (lambda: ts.TV1D(1).prox(torch.ones(()), 1.0), "needs a signal"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
