"""AdamSDR follows its equations, and minimises the stated objective with every operator."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_splitting as ts
from tests.kernels.test_agreement import CLOSE, EXACT, after_steps, layouts, shapes, threads
from tests.optim.cases import ADAM, closure_for, make_params, train
from tests.prox.cases import CASES, SHAPE
from torch_splitting.prox._metric import coarsened, prox_in_metric

both_paths = pytest.mark.parametrize("fused", [None, False])
RNG = np.random.default_rng(0)
PLAIN = RNG.normal(size=(150, 12))
A = PLAIN * np.geomspace(0.1, 10, 12)[RNG.permutation(12)]
SIGNS = np.where(PLAIN[:, :4] @ [2, -1.5, 1, 0.5] + 2 * RNG.normal(size=150) > 0, 1.0, -1.0)
MARGINS = torch.from_numpy(SIGNS[:, None] * A)


def loss(w):
    return torch.nn.functional.softplus(-MARGINS @ w.flatten(), threshold=50).mean()


def shrink(v, threshold):
    return v.sign() * (v.abs() - threshold).clamp(min=0)


def smooth_top_5(v, step):
    cut = v.abs().flatten().sort().values[-6]
    return v.sign() * (v**2 - cut**2).clamp(min=0).sqrt()


def rows(x):
    return x.mean(1, keepdim=True)


# The operator, the mean squares that share a d, and the prox with the step lr/d, all written out.
EQUATIONS = {
    "none": (None, torch.clone, lambda v, step: v),
    "elastic net": (
        ts.L1L2(0.03, 0.1),
        torch.clone,
        lambda v, step: shrink(v, 0.03 * step) / (1 + 0.1 * step),
    ),
    "group lasso": (
        ts.GroupLasso(0.1),
        rows,
        lambda v, t: v * (1 - 0.1 * t / v.norm(dim=1, keepdim=True)).clamp(min=0),
    ),
    "ball": (ts.L2Ball(0.5), torch.mean, lambda v, step: v / max(1, v.norm() / 0.5)),
    "function": (lambda x, step: shrink(x, 0.03 * step), torch.mean, lambda v, step: shrink(v, 0.03 * step)),
    "smooth top-k": (ts.TopK(5, power=2), torch.clone, smooth_top_5),
}


@both_paths
@pytest.mark.parametrize("name", EQUATIONS)
def test_follows_the_equations(name, fused):
    prox, shared, plainly = EQUATIONS[name]
    dense = name == "smooth top-k"
    w = (0.3 * torch.randn(SHAPE, dtype=torch.float64)).requires_grad_()
    z = v = w.detach().clone()
    mean = square = last = torch.zeros_like(z)
    aids = {"feedback": 1, "regrowth": 0.5} if dense else {}
    optimizer = ts.AdamSDR(
        [w], 0.02, prox, betas=(0.8, 0.95), eps=1e-3, weight_decay=0.1, fused=fused, **aids
    )
    for k in range(1, 41):
        lr = optimizer.param_groups[0]["lr"] = 0.02 / k**0.3
        grad = torch.func.grad(loss)(z)
        mean, square = 0.8 * mean + 0.2 * grad, 0.95 * square + 0.05 * grad**2
        g, d = mean / (1 - 0.8**k), shared(square / (1 - 0.95**k)).sqrt() + 1e-3
        theta = torch.where(z == 0, 0.5, 1).double() if dense else 1
        v, last = (1 - lr * 0.1) * (v if dense else z) - theta * lr * (2 * g - last) / d, g
        low, high = torch.minimum(z, v) - lr, torch.maximum(z, v) + lr
        z = plainly(v, lr / d)
        if name in ("elastic net", "group lasso"):
            z = z.clamp(low, high)
        optimizer.step(closure_for(optimizer, lambda: loss(w)))
        torch.testing.assert_close(w.detach(), z, rtol=0, atol=1e-11)


def optimum(margins, penalty=None, constraints=None):
    z = cp.Variable(SHAPE)
    fit = cp.sum(cp.logistic(-margins.numpy() @ cp.vec(z, order="C"))) / len(margins)
    objective = cp.Minimize(fit + (penalty(z) if penalty else 0))
    return cp.Problem(objective, constraints(z) if constraints else []).solve(solver=cp.CLARABEL)


def reached(margins, prox, step_sizes, **options):
    w = torch.zeros(SHAPE, dtype=torch.float64)
    optimizer = ts.AdamSDR([w], prox=prox, **options)
    for lr in step_sizes:
        optimizer.param_groups[0]["lr"] = lr
        w.grad = (-margins.T @ torch.sigmoid(-margins @ w.flatten())).view(SHAPE) / len(margins)
        optimizer.step()
    fit = -torch.nn.functional.logsigmoid(margins @ w.flatten()).mean()
    return fit.item() + optimizer.regularizer_value()


@pytest.mark.parametrize(
    ("prox", "problem"),
    [
        (ts.L1(0.01), {"penalty": lambda z: 0.01 * cp.sum(cp.abs(z))}),
        (ts.L1L2(0.01, 0.02), {"penalty": lambda z: 0.01 * cp.sum(cp.abs(z)) + 0.01 * cp.sum_squares(z)}),
        (ts.GroupLasso(0.02), {"penalty": lambda z: 0.02 * cp.sum(cp.norm(z, axis=1))}),
        (ts.L2Ball(1.5), {"constraints": lambda z: [cp.norm(z, "fro") <= 1.5]}),
    ],
    ids=["l1", "elastic net", "group lasso", "ball"],
)
def test_reaches_cvxpys_optimum_on_badly_scaled_columns(prox, problem):
    least = optimum(MARGINS, **problem)
    assert reached(MARGINS, prox, np.geomspace(0.1, 1e-5, 4000)) == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize(
    "case",
    [case for case in CASES if (case.penalty or case.constraints) and "TV2D" not in str(case)],
    ids=str,
)
def test_minimises_the_stated_objective_with_every_convex_operator(case):
    margins = torch.from_numpy(SIGNS[:, None] * PLAIN * np.geomspace(0.7, 1.5, 12))
    least = optimum(margins, case.penalty and (lambda z: case.penalty(z) / 20), case.constraints)
    value = reached(margins, ts.Scaled(case.operator, 1 / 20), [0.1] * 400, betas=(0.7, 0.99), eps=0.05)
    assert value == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("case", [case for case in CASES if case.scalar], ids=str)
def test_a_nonconvex_prox_is_the_global_minimiser_at_every_step(case):
    x, steps = (
        3 * torch.randn(300, dtype=torch.float64),
        10 ** (4 * torch.rand(300, dtype=torch.float64) - 2.5),
    )
    assert coarsened(case.operator, [steps])[0] is steps
    z = prox_in_metric(case.operator, [x], [steps])[0].numpy()
    grid, x, steps = np.append(np.linspace(-12, 12, 24_001), 0), x.numpy(), steps.numpy()
    least = (case.scalar(grid) + (grid - x[:, None]) ** 2 / (2 * steps[:, None])).min(1)
    assert (case.scalar(z) + (z - x) ** 2 / (2 * steps) <= least + 1e-9).all()


NESTED = ts.PlusL2(ts.Shifted(ts.Scaled(ts.PlusL2(ts.GroupLasso(3.0), 0.5), 2.0), 0.25), 0.4)


@pytest.mark.extension
@pytest.mark.parametrize(
    "prox", [*EXACT, *CLOSE, NESTED, ts.PlusL2(ts.Box(0, 1), 2.0), ts.MCP(9.0, 0.01)], ids=repr
)
@given(
    dtype=st.sampled_from([torch.float64, torch.float32, torch.float16]),
    specs=st.lists(
        st.tuples(shapes.map(lambda shape: shape or [1]), layouts, layouts), min_size=1, max_size=2
    ),
)
def test_fused_and_plain_agree(prox, dtype, specs):
    fused, plain = (after_steps(ADAM[0], prox, dtype, specs, fused) for fused in (True, False))
    tolerance = 1e-11 if dtype == torch.float64 else 2e-5
    torch.testing.assert_close(fused, plain, rtol=tolerance, atol=tolerance)


@pytest.mark.extension
@pytest.mark.parametrize("prox", [ts.L1(0.5), ts.GroupLasso(9.0), ts.GroupLasso(9.0, dim=1)], ids=repr)
def test_threads_may_split_a_tensor_anywhere(prox):
    specs = [(shape, "channels_last", "channels_last") for shape in ([61, 129, 3, 3], [7, 5003], [9001, 2])]
    with threads(3):
        torch.testing.assert_close(
            *(after_steps(ADAM[0], prox, torch.float32, specs, f) for f in (True, False))
        )


@both_paths
def test_a_parameter_that_joins_late_is_corrected_for_its_own_start(fused):
    early, late, alone = (torch.ones(3) for _ in range(3))
    together, by_itself = ts.AdamSDR([early, late], 0.1, fused=fused), ts.AdamSDR([alone], 0.1, fused=fused)
    for step in range(12):
        early.grad = torch.randn(3)
        late.grad = alone.grad = torch.randn(3) if step >= 5 and step != 8 else None
        together.step()
        by_itself.step()
    assert torch.equal(late, alone)
    assert [together.state[param]["step"] for param in (early, late)] == [12, 6]


@pytest.mark.parametrize(("case", "tensors"), [(ADAM[0], 2), (ADAM[1], 3)], ids=str)
def test_the_state_is_two_tensors_or_three_with_the_dense_copy(case, tensors):
    train(optimizer := case.build(params := make_params()), params, 2)
    assert sum(map(torch.is_tensor, optimizer.state[params[0]].values())) == tensors


def test_in_place_of_adamw_it_trains_as_well():
    def final(kind, seed):
        torch.manual_seed(seed)
        teacher, model = (
            torch.nn.Sequential(torch.nn.Linear(10, 32), torch.nn.GELU(), torch.nn.Linear(32, 4))
            for _ in range(2)
        )
        optimizer = kind(model.parameters(), lr=0.01, betas=(0.9, 0.999), weight_decay=0.01)
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 300)
        error = lambda x: (model(x) - 5 * teacher(x).detach()).square().mean()  # noqa: E731
        for _ in range(300):
            optimizer.step(closure_for(optimizer, lambda: error(torch.randn(32, 10))))
            scheduler.step()
        return error(torch.randn(2000, 10)).item()

    ours, theirs = (sum(final(kind, seed) for seed in range(3)) for kind in (ts.AdamSDR, torch.optim.AdamW))
    assert ours < 1.1 * theirs


def test_feedback_is_refused_where_it_would_change_the_solution():
    with pytest.raises(ValueError, match=r"feedback=1.0 would change the solution under L2Ball"):
        ts.AdamSDR(make_params(), prox=ts.L2Ball(1.0), feedback=1)
