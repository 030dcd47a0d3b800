"""No option is ignored in silence."""

import warnings

import pytest
import torch
from torch.profiler import profile

import torch_splitting as ts
from tests.optim.cases import (
    CASES,
    assert_identical,
    closure_for,
    copies,
    loss_of,
    make_params,
    through_a_file,
    train,
)

every_case = pytest.mark.parametrize("case", CASES, ids=str)
FOREIGN = [
    ("betas", (0.9, 0.99), "momentum="),
    ("nesterov", True, "leave it out"),
    ("l1", 0.1, r"prox=L1\(l1\)"),
    ("sparsity", 0.9, r"prox=TopK\(sparsity="),
    ("maximise", True, "did you mean maximize"),
]


@every_case
def test_maximizing_the_negated_loss_is_the_same_run(case):
    params, others = make_params(), make_params()
    optimizer = case.build(params, maximize=True)
    for step in range(6):
        optimizer.step(closure_for(optimizer, lambda step=step: -loss_of(params, step)))
    train(case.build(others), others, 6)
    assert_identical(params, others)
    resumed = case.build(copies(params))
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    assert resumed.param_groups[0]["maximize"] is True


@every_case
@pytest.mark.parametrize(("name", "value", "advice"), FOREIGN)
def test_another_optimizers_option_gets_advice(case, name, value, advice):
    if name == "betas" and case.optimizer is ts.AdamSDR:
        name, value, advice = "momentum", 0.9, "takes betas"
    with pytest.raises(TypeError, match=f"takes no {name}: .*{advice}"):
        case.build(make_params(), **{name: value})
    with pytest.warns(UserWarning, match=f"ignores {name}=.*{advice}"):
        case.build([{"params": make_params(), name: value}])


def test_an_option_written_into_a_live_group_is_reported_once_and_a_label_never():
    with warnings.catch_warnings(action="error"):
        groups = [{"params": (params := make_params()), "name": "body", "lr_scale": 0.5, "nesterov": False}]
        train(optimizer := ts.SDR(groups), params, 1)
    optimizer.param_groups[0]["betas"] = (0.9, 0.99)
    with pytest.warns(UserWarning, match="ignores betas") as caught:
        train(optimizer, params, 3)
    assert len(caught) == 1


def test_maximize_for_the_weights_alone_is_reported():
    with pytest.warns(UserWarning, match="biases would still minimise"):
        ts.param_groups(torch.nn.Linear(2, 2), maximize=True)


@pytest.mark.parametrize("kind", [ts.TopK, ts.GroupTopK])
def test_a_share_given_as_a_count_gets_advice(kind):
    with pytest.raises(TypeError, match=rf"write {kind.__name__}\(sparsity=0.9\)"):
        kind(0.9)


def test_frank_wolfe_follows_param_groups():
    model = torch.nn.Sequential(torch.nn.Linear(4, 4), torch.nn.Linear(4, 4))
    ball = ts.L1Ball(0.1)
    for optimizer in (
        ts.FrankWolfe(ts.param_groups(model, exclude="1"), ball),
        ts.FrankWolfe(ts.param_groups(model, ball, exclude="1"), None),
    ):
        assert [group["constraint"] for group in optimizer.param_groups] == [ball, None, None]
    with pytest.warns(UserWarning, match="FrankWolfe ignores prox=L1"):
        ts.FrankWolfe(ts.param_groups(model, ts.L1(0.1)), ball)


def test_prox_sgd_has_the_default_step_of_sgd():
    params, others = make_params(), make_params()
    train(ts.ProxSGD(params), params, 3)
    train(torch.optim.SGD(others), others, 3)
    torch.testing.assert_close(params, others)


@pytest.mark.parametrize("fused", [None, False])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize(
    "options", [{}, {"maximize": True}, {"weight_decay": 0.1}, {"prox": ts.L1(0.1)}], ids=str
)
def test_a_sparse_gradient_costs_its_rows_where_that_is_exact(fused, dtype, options):
    def run(sparse):
        torch.manual_seed(0)
        table, bias = torch.nn.Embedding(50_000, 4, sparse=sparse, dtype=dtype), torch.ones(4, dtype=dtype)
        optimizer = ts.ProxSGD([table.weight, bias.requires_grad_()], 0.1, fused=fused, **options)
        for rows in ([1, 1, 4], [2], [4, 8]):
            optimizer.zero_grad()
            (table(torch.tensor(rows)) * bias).sum().backward()
            with profile(profile_memory=True) as profiler:
                optimizer.step()
        return [table.weight, bias], max(event.cpu_memory_usage for event in profiler.events())

    (params, peak), (expected, _) = run(sparse=True), run(sparse=False)
    assert_identical(params, expected)
    assert (peak < 10_000) == ("prox" not in options and "weight_decay" not in options)
