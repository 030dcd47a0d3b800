"""What every optimizer owes."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch

import torch_splitting as ts
from tests.optim.cases import (
    CASES,
    assert_identical,
    closure_for,
    copies,
    everything,
    loss_of,
    make_params,
    through_a_file,
    train,
)

every_case = pytest.mark.parametrize("case", CASES, ids=str)
with_gradients = pytest.mark.parametrize("case", [case for case in CASES if case.uses_gradients], ids=str)


def trained(case, steps=3, dtype=torch.float32, **options):
    params = make_params(dtype)
    optimizer = case.build(params, **options)
    train(optimizer, params, steps)
    return params, optimizer


def test_every_exported_optimizer_has_a_case():
    exported = {v for v in vars(ts).values() if isinstance(v, type) and issubclass(v, torch.optim.Optimizer)}
    assert exported - {ts.ProximalOptimizer} == {case.optimizer for case in CASES}


@every_case
def test_lowers_the_loss(case):
    params, _ = trained(case, steps=60)
    assert loss_of(params, 99) < 0.9 * loss_of(make_params(), 99)


@every_case
def test_step_returns_the_loss_of_the_closure(case):
    params = make_params()
    optimizer = case.build(params)
    expected = loss_of(params).item()
    loss = optimizer.step(closure_for(optimizer, lambda: loss_of(params)))
    assert float(torch.as_tensor(loss).detach()) == pytest.approx(expected, rel=1e-2)


@every_case
def test_grad_is_left_as_it_was(case):
    params, optimizer = trained(case)
    for param in params:
        param.grad = torch.full_like(param, 0.25)
    optimizer.step(lambda: loss_of(params))
    assert all((param.grad == 0.25).all() for param in params)


@every_case
@pytest.mark.filterwarnings("ignore:.* had no gradient so far")
def test_a_parameter_without_a_gradient_is_left_alone(case):
    params, idle = (
        make_params(),
        torch.nn.Parameter(torch.full((3,), 0.001), requires_grad=case.uses_gradients),
    )
    optimizer = case.build([*params, idle])
    train(optimizer, params, 3)
    assert (idle == 0.001).all()
    assert not optimizer.state.get(idle)


@every_case
def test_a_step_of_size_zero_is_legal(case):
    params, optimizer = trained(case, lr=0.0)
    assert all(param.isfinite().all() for param in params)
    optimizer.param_groups[0]["lr"] = case.build(make_params()).param_groups[0]["lr"]
    train(optimizer, params, 60)
    assert loss_of(params, 99) < 0.9 * loss_of(make_params(), 99)


@every_case
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16, torch.float16], ids=str)
def test_resumes_bit_for_bit(case, dtype):
    params, optimizer = trained(case, steps=13, dtype=dtype)
    resumed_params = copies(params)
    resumed = case.build(resumed_params)
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    train(optimizer, params, range(13, 25))
    train(resumed, resumed_params, range(13, 25))
    assert_identical(everything(resumed), everything(optimizer))


@every_case
def test_loading_shares_nothing_with_the_checkpoint(case):
    params, optimizer = trained(case)
    before, other_params = everything(optimizer), copies(params)
    other = case.build(other_params)
    other.load_state_dict(optimizer.state_dict())
    train(other, other_params, 12)
    assert_identical(everything(optimizer), before)


@every_case
def test_numpy_options_are_saved_as_plain_data(case):
    _, optimizer = trained(case, lr=np.float64(0.01))
    assert through_a_file(optimizer.state_dict())["param_groups"][0]["lr"] == 0.01


@every_case
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_a_copy_carries_on_alike(case, duplicate):
    params, optimizer = trained(case)
    twin_params, twin = duplicate((params, optimizer))
    train(optimizer, params, range(3, 15))
    train(twin, twin_params, range(3, 15))
    assert_identical(everything(twin), everything(optimizer))


@pytest.mark.parametrize(("case", "name", "value"), [(c, *bad) for c in CASES for bad in c.bad], ids=str)
def test_bad_options_are_refused_by_name_and_value(case, name, value):
    with pytest.raises((TypeError, ValueError), match=f"{name}.*{value}"):
        case.build(make_params(), **{name: value})
    _, optimizer = trained(case)
    before = everything(optimizer)
    with pytest.raises((TypeError, ValueError), match=f"{name}.*{value}"):
        optimizer.add_param_group({"params": make_params(), name: value})
    assert_identical(everything(optimizer), before)


@every_case
@pytest.mark.parametrize(
    ("param", "message"),
    [
        (torch.zeros(3, dtype=torch.complex64), "complex"),
        (torch.zeros(3, dtype=torch.float8_e5m2), "16 bits"),
        (torch.zeros(3).to_sparse(), "dense"),
        (torch.zeros(1).expand(3), "expanded"),
    ],
)
def test_parameters_that_cannot_be_updated_are_refused(case, param, message):
    with pytest.raises((TypeError, ValueError), match=message):
        case.build([param])


@every_case
def test_a_refused_step_changes_nothing(case):
    params = make_params()
    optimizer = case.build([{"params": [param]} for param in params])
    train(optimizer, params, 3)
    optimizer.param_groups[1]["lr"] = -1.0
    before = everything(optimizer)
    with pytest.raises(ValueError, match="lr"):
        train(optimizer, params, 1)
    assert_identical(everything(optimizer), before)


@every_case
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda saved: saved.update(format_version=99), "format_version 99"),
        (lambda saved: saved["param_groups"][0].update(format_version=99), "format_version 99"),
        (lambda saved: saved["param_groups"][0].update(algorithm="Other"), "written by Other"),
        (lambda saved: saved["param_groups"][0].update(lr=-1.0), "lr"),
        (lambda saved: saved["param_groups"][0].pop("lr"), "lacks lr"),
        (lambda saved: saved["param_groups"][0]["params"].pop(), "1 parameters"),
        (lambda saved: saved["param_groups"].clear(), "0 parameter groups"),
        (lambda saved: saved["state"].setdefault(1, {}).update(extra=torch.zeros(7)), r"shape \(7,\)"),
        (lambda saved: saved.pop("state"), "lacks state"),
        (lambda saved: saved.update(torch.optim.Adam(make_params()).state_dict()), "outside torch_splitting"),
    ],
)
def test_a_refused_load_changes_nothing(case, damage, message):
    saved = through_a_file(trained(case, steps=5)[1].state_dict())
    damage(saved)
    _, optimizer = trained(case)
    before = everything(optimizer)
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(saved)
    assert_identical(everything(optimizer), before)


@every_case
def test_a_closure_that_raises_changes_nothing(case):
    _, optimizer = trained(case)
    before = everything(optimizer)
    with pytest.raises(ZeroDivisionError):
        optimizer.step(lambda: 1 / 0)
    assert_identical(everything(optimizer), before)


@every_case
def test_a_nan_gradient_gives_nan(case):
    params, optimizer = trained(case)
    optimizer.step(closure_for(optimizer, lambda: loss_of(params) + math.nan * params[0][0, 0]))
    assert params[0][0, 0].isnan()


@every_case
def test_the_global_generator_is_neither_used_nor_reseeded(case):
    params = make_params()
    optimizer = case.build(params)
    before = torch.get_rng_state()
    train(optimizer, params, 3)
    assert torch.equal(torch.get_rng_state(), before)


@every_case
def test_autograd_notices_a_stale_graph(case):
    params, optimizer = trained(case)
    stale = params[0].square().sum()
    train(optimizer, params, 1)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        stale.backward()


@every_case
def test_watching_reports_and_changes_nothing(case):
    params, optimizer = trained(case, steps=0)
    optimizer.watch = True
    train(optimizer, params, 12)
    _, unwatched = trained(case, steps=12)
    assert_identical(everything(optimizer), everything(unwatched))
    assert optimizer.residuals
    assert all(map(math.isfinite, optimizer.residuals.values()))
    assert unwatched.residuals == {}
    assert math.isfinite(optimizer.regularizer_value())


@with_gradients
def test_sparse_gradients_give_the_dense_result(case):
    def run(sparse):
        torch.manual_seed(0)
        table = torch.nn.Embedding(9, 3, sparse=sparse)
        optimizer = case.build(table.parameters())
        for rows in ([1, 1, 4], [2], [4, 8]):
            optimizer.step(closure_for(optimizer, lambda rows=rows: table(torch.tensor(rows)).sin().sum()))
        assert table.weight.grad.is_sparse == sparse
        return table.weight

    torch.testing.assert_close(run(sparse=True), run(sparse=False))


@with_gradients
def test_empty_and_zero_dimensional_parameters(case):
    def run(*shapes):
        params = [torch.full(shape, 0.3, requires_grad=True) for shape in shapes]
        optimizer = case.build(params)
        for _ in range(3):
            optimizer.step(closure_for(optimizer, lambda: sum((p - 1).square().sum() for p in params)))
        return params[0].item()

    assert run((), (0,), (3, 0)) == run((1,))


@every_case
def test_state_dict_hooks_see_what_they_see_in_torch(case):
    params, optimizer = trained(case)
    optimizer.register_state_dict_post_hook(lambda _, saved: {"wrapped": through_a_file(saved)})
    other, seen = case.build(copies(params)), []
    other.register_load_state_dict_pre_hook(lambda _, saved: saved["wrapped"])
    other.register_load_state_dict_post_hook(lambda loaded: seen.append(len(loaded.state)))
    other.load_state_dict(optimizer.state_dict())
    assert seen == [len(optimizer.state)]
