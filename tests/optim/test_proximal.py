"""What SDR, ProxSGD and InertialADMM share beyond the contract: user code, groups and `fused`."""

import math

import pytest
import torch
from torch.profiler import profile

import torch_splitting as ts
from tests.optim.cases import (
    PROXIMAL,
    assert_identical,
    closure_for,
    copies,
    everything,
    loss_of,
    make_params,
    through_a_file,
    train,
)

every_case = pytest.mark.parametrize("case", PROXIMAL, ids=str)


def run(case, steps=5, **options):
    params = make_params()
    optimizer = case.build(params, **options)
    train(optimizer, params, steps)
    return params, optimizer


def shrink(x, step):
    return ts.soft_threshold(x, 0.05 * step)


@every_case
def test_a_plain_function_is_a_prox(case):
    params, optimizer = run(case, prox=shrink)
    assert_identical(params, run(case, prox=ts.L1(0.05))[0])
    assert math.isnan(optimizer.regularizer_value())


@every_case
def test_a_subclass_is_not_bypassed_by_its_parents_kernel(case):
    class Nothing(ts.L1):
        def prox(self, x, step):
            return x

    assert_identical(run(case, prox=Nothing(5.0))[0], run(case, prox=None)[0])


@every_case
def test_each_group_has_its_own_options(case):
    params = make_params()
    optimizer = case.build(
        [{"params": params[:1], "prox": ts.L1(100.0)}, {"params": params[1:], "prox": None}]
    )
    train(optimizer, params, 3)
    assert (params[0] == 0).all()
    assert (params[1] != 0).all()


@every_case
def test_regularizer_value_sums_over_groups(case):
    weight, bias = make_params()
    optimizer = case.build([{"params": [weight], "prox": ts.L1(2.0)}, {"params": [bias], "prox": ts.L2(4.0)}])
    assert optimizer.regularizer_value() == pytest.approx((2 * weight.abs().sum() + 2 * bias @ bias).item())


@every_case
@pytest.mark.parametrize("steps_before", [0, 2])
@pytest.mark.parametrize(
    ("prox", "error", "message"),
    [
        (lambda x, step: x.zero_() + 1 / 0, ZeroDivisionError, "division"),
        (lambda x, step: x[:1], ValueError, r"returned shape \(1,\)"),
        (lambda x, step: None, TypeError, "must return a tensor"),
    ],
)
def test_a_prox_that_fails_changes_nothing(case, steps_before, prox, error, message):
    params = make_params()
    optimizer = case.build([{"params": [param]} for param in params])
    train(optimizer, params, steps_before)
    optimizer.param_groups[1]["prox"] = prox
    before = everything(optimizer)
    with pytest.raises(error, match=message):
        train(optimizer, params, 1)
    assert_identical(everything(optimizer), before)


def test_an_operator_that_does_not_fit_is_refused_at_once():
    with pytest.raises(ValueError, match="has no dim 1"):
        ts.SDR(make_params(), prox=ts.GroupLasso(0.1, dim=1))
    with pytest.raises(TypeError, match="the class L1"):
        ts.SDR(make_params(), prox=ts.L1)
    with pytest.raises(ValueError, match="twice"), pytest.warns(UserWarning, match="duplicate"):
        ts.SDR(make_params()[:1] * 2)


def test_a_model_cast_after_the_first_step_is_refused():
    params, optimizer = run(PROXIMAL[0])
    optimizer.zero_grad()
    for param in params:
        param.data = param.data.double()
    with pytest.raises(ValueError, match="does not fit its state"):
        train(optimizer, params, 1)


@every_case
def test_checkpoints_restore_built_in_operators(case):
    params, optimizer = run(case, prox=ts.Box(-torch.ones(1), 0.05))
    other = case.build(copies(params), prox=None)
    other.load_state_dict(through_a_file(optimizer.state_dict()))
    assert other.param_groups[0]["prox"] == ts.Box(-torch.ones(1), 0.05)


@every_case
def test_checkpoints_leave_user_code_to_the_user(case):
    params, optimizer = run(case, prox=lambda x, step: x)
    saved = through_a_file(optimizer.state_dict())
    other = case.build(copies(params), prox=shrink)
    other.load_state_dict(saved)
    assert other.param_groups[0]["prox"] is shrink
    with pytest.raises(ValueError, match="prox was user code"):
        case.build(copies(params), prox=None).load_state_dict(saved)


def test_a_checkpoint_with_state_missing_is_refused():
    _, optimizer = run(PROXIMAL[1])
    saved = through_a_file(optimizer.state_dict())
    del saved["state"][0]["x"]
    with pytest.raises(ValueError, match="state lacks x"):
        optimizer.load_state_dict(saved)


@pytest.mark.extension
@every_case
@pytest.mark.parametrize("first", [True, False])
def test_a_run_moves_between_fused_and_plain_bit_for_bit(case, first):
    params, optimizer = run(case, fused=first)
    other_params = copies(params)
    other = case.build(other_params, fused=not first)
    other.load_state_dict(through_a_file(optimizer.state_dict()))
    assert other.param_groups[0]["fused"] is not first
    train(optimizer, params, 12)
    train(other, other_params, 12)
    assert_identical(other_params, params)


@every_case
def test_fused_true_says_why_it_cannot(case):
    with pytest.raises(ValueError, match=r"fused=True.*shrink.*has no kernel"):
        case.build(make_params(), prox=shrink, fused=True)
    with pytest.raises(ValueError, match=r"fused=True.*meta"):
        case.build([torch.zeros(3, device="meta")], prox=None, fused=True)


@every_case
def test_one_group_may_mix_dtypes_and_devices(case):
    def final(*dtypes):
        params = [torch.linspace(-1, 1, 7).to(dtype).requires_grad_() for dtype in dtypes]
        elsewhere = torch.zeros(3, device="meta", requires_grad=True)
        optimizer = case.build([*params, elsewhere], prox=ts.L1(0.3))
        for param in [*params, elsewhere]:
            param.grad = torch.full_like(param, 0.5)
        for _ in range(3):
            optimizer.step(lambda: None)
        return params

    dtypes = torch.float32, torch.float64, torch.bfloat16
    assert_identical(final(*dtypes), [final(dtype)[0] for dtype in dtypes])


@pytest.mark.filterwarnings("ignore:.* had no gradient so far")
def test_a_parameter_without_a_gradient_still_holds_its_places_in_a_global_top_k():
    idle, active = torch.tensor([9.0, 0.1]), torch.tensor([1.0, 2.0, 3.0])
    active.grad = torch.zeros(3)
    ts.SDR([idle, active], prox=ts.TopK(2, scope="group")).step()
    assert_identical([idle, active], [torch.tensor([9.0, 0.1]), torch.tensor([0.0, 0.0, 3.0])])


@every_case
@pytest.mark.parametrize("fused", [None, False])
def test_state_never_turns_denormal(case, fused):
    params, optimizer = run(case, momentum=0.5, weight_decay=0.0, prox=None, fused=fused)
    for _ in range(140):
        optimizer.step(closure_for(optimizer, lambda: 0 * loss_of(params)))
        for tensor in optimizer.state[params[0]].values():
            assert not ((tensor != 0) & (tensor.abs() < torch.finfo().tiny)).any()


@pytest.mark.parametrize("size", [1, 3])
def test_a_lazily_negated_gradient_keeps_its_sign(size):
    param = torch.zeros(size)
    param.grad = torch.full((size,), 2j).conj().imag
    ts.ProxSGD([param], lr=1.0).step()
    assert param.tolist() == [2.0] * size


@every_case
def test_the_default_device_does_not_matter(case):
    params, optimizer = run(case)
    optimizer.watch = True
    with torch.device("meta"):
        optimizer.step(lambda: None)
    assert all(param.is_cpu for param in params)
    assert all(map(math.isfinite, optimizer.residuals.values()))


def test_a_lazy_module_gets_its_parameters_after_the_optimizer():
    model = torch.nn.LazyLinear(3)
    optimizer = ts.SDR(model.parameters(), prox=ts.L1(10.0))
    optimizer.step(closure_for(optimizer, lambda: model(torch.ones(4)).sum()))
    assert_identical(model.weight.detach(), torch.zeros(3, 4))


@every_case
def test_plain_torch_makes_no_temporary_as_large_as_a_large_parameter(case):
    param = torch.randn(600, 500)
    param.grad = torch.randn_like(param)
    optimizer = case.build([param], prox=ts.L1(0.1), fused=False)
    optimizer.step(lambda: None)
    with profile(profile_memory=True) as profiler:
        optimizer.step(lambda: None)
    assert 0 < max(event.self_cpu_memory_usage for event in profiler.events()) < param.nbytes / 4
