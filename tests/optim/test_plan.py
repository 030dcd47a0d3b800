"""A step is planned once, and every change that the plan rests on is noticed."""

import copy
import gc
import weakref

import pytest
import torch
from torch.optim.optimizer import register_optimizer_step_post_hook, register_optimizer_step_pre_hook
from torch.profiler import profile

import torch_splitting as ts
from tests.optim.cases import ADAM, AIDED, PROXIMAL, assert_identical, everything, make_params, train
from torch_splitting import _native
from torch_splitting.optim._step import batch, plan

every_case = pytest.mark.parametrize("case", PROXIMAL + AIDED + ADAM[:2], ids=str)
both_paths = pytest.mark.parametrize("fused", [None, False])


def step(optimizer, seed, skip=()):
    generator = torch.Generator().manual_seed(seed)
    for index, param in enumerate(p for group in optimizer.param_groups for p in group["params"]):
        param.grad = None if index in skip else torch.randn(param.shape, generator=generator).to(param.dtype)
    optimizer.step(lambda: None)


def count_calls(monkeypatch, owner, name):
    calls, real = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **kwargs: calls.append(args) or real(*args, **kwargs))
    return calls


def first(optimizer):
    return optimizer.param_groups[0]["params"][0]


def setting(**options):
    return lambda optimizer: optimizer.param_groups[0].update(options)


def replace_a_parameter(optimizer):
    optimizer.state.pop(first(optimizer), None)
    optimizer.param_groups[0]["params"][0] = torch.nn.Parameter(torch.ones(2, 3))


def swap_data(optimizer):
    first(optimizer).data = torch.linspace(-1, 1, 20).view(5, 4)


def swap_data_for_another_layout(optimizer):
    first(optimizer).data = torch.linspace(-1, 1, 20).view(4, 5).T


def start_afresh(change):
    def edit(optimizer):
        first(optimizer).grad = None
        first(optimizer).data = change(first(optimizer).data)
        optimizer.state.pop(first(optimizer), None)

    return edit


def replace_state_tensors(optimizer):
    for state in optimizer.state.values():
        state.update({key: 2 * tensor for key, tensor in state.items()})


def reverse_the_state(optimizer):
    for param in reversed(list(optimizer.state)):
        optimizer.state[param] = optimizer.state.pop(param)


EDITS = {
    "replaced parameter": replace_a_parameter,
    "appended parameter": lambda o: o.param_groups[0]["params"].append(torch.nn.Parameter(torch.ones(3))),
    "removed parameter": lambda o: o.state.pop(o.param_groups[0]["params"].pop(), None),
    "reordered parameters": lambda o: o.param_groups[0]["params"].reverse(),
    "added group": lambda o: o.add_param_group({"params": make_params(), "lr": 0.01}),
    "replaced group": lambda o: o.param_groups.append(o.param_groups.pop() | {"lr": 0.01}),
    "data swap": swap_data,
    "data swap to another layout": swap_data_for_another_layout,
    "moved storage": lambda o: first(o).share_memory_(),
    "resized": start_afresh(lambda x: x.repeat(3, 2)),
    "cast to float64": start_afresh(torch.Tensor.double),
    "cast to float16": start_afresh(torch.Tensor.half),
    "cleared state": lambda o: o.state.clear(),
    "replaced state tensors": replace_state_tensors,
    "reordered state": reverse_the_state,
    "step size": setting(lr=0.013),
    "momentum": setting(momentum=0.3),
    "no momentum": setting(momentum=0),
    "no prox": setting(prox=None),
    "another formula": setting(prox=ts.Box(-0.05, 0.05)),
    "no formula": setting(prox=ts.TopK(3)),
    "plain torch": setting(fused=False),
}


@every_case
@both_paths
@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.filterwarnings("ignore:AdamSDR ignores momentum")
def test_after_an_edit_it_steps_as_a_new_optimizer_would(case, fused, edit):
    optimizer = case.build(make_params(), fused=fused)
    for seed in range(2):
        step(optimizer, seed)
    EDITS[edit](optimizer)
    unplanned = copy.deepcopy(optimizer)
    assert not unplanned._plans
    for seed in range(2, 4):
        step(optimizer, seed)
        step(unplanned, seed)
    assert_identical(everything(optimizer), everything(unplanned))


@every_case
@both_paths
def test_gradients_may_come_and_go(case, fused):
    optimizer = case.build(make_params(), prox=ts.Box(-9, 9), fused=fused)
    for seed, skip in enumerate([(), (0,), (0,), (), (1,), (0,), (0, 1), ()]):
        unplanned, before = copy.deepcopy(optimizer), everything(optimizer)[0]
        step(optimizer, seed, skip)
        step(unplanned, seed, skip)
        assert_identical(everything(optimizer), everything(unplanned))
        after = everything(optimizer)[0]
        assert tuple(i for i in range(2) if torch.equal(before[i], after[i])) == skip


@both_paths
@pytest.mark.parametrize(
    "change", [torch.Tensor.double, lambda x: x.repeat(2, 1), lambda x: x.view(4, 5), lambda x: x[:2]]
)
def test_a_parameter_that_no_longer_fits_its_state_is_refused_before_any_group_moves(fused, change):
    weight, bias = make_params()
    optimizer = ts.SDR([{"params": [bias]}, {"params": [weight]}], fused=fused)
    step(optimizer, 0)
    weight.data = change(weight.data)
    before = everything(optimizer)
    for _ in range(2):
        with pytest.raises(ValueError, match="does not fit its state"):
            step(optimizer, 1)
    assert_identical(everything(optimizer), before)


@both_paths
def test_a_parameter_moved_to_another_device_is_refused(fused):
    optimizer = ts.SDR(params := make_params(), fused=fused)
    step(optimizer, 0)
    moved = torch.nn.Parameter(params[0].to("meta"))
    torch.utils.swap_tensors(params[0], moved)
    params[0].grad = torch.ones_like(params[0])
    with pytest.raises(ValueError, match=r"meta\) does not fit its state"):
        optimizer.step()


def test_a_resized_parameter_is_checked_against_its_operator_again():
    param = torch.ones(2, 4)
    optimizer = ts.ProxSGD([param], 0.1, ts.NMSparsity(2, 4))
    step(optimizer, 0)
    param.data = torch.ones(2, 6)
    with pytest.raises(ValueError, match="not a multiple of 4"):
        step(optimizer, 1)
    assert (param == 1).all()


def test_options_that_are_edited_in_place_are_noticed():
    param, lr = torch.zeros(1), torch.tensor(1.0)
    param.grad = torch.ones(1)
    optimizer = ts.ProxSGD([param], lr)
    optimizer.step()
    lr.fill_(0.25)
    optimizer.step()
    assert param.item() == -1.25


def test_a_bad_edit_is_refused_until_it_is_mended():
    optimizer, twin = (ts.SDR(make_params(), prox=ts.L1(0.1)) for _ in range(2))
    step(optimizer, 0)
    optimizer.param_groups[0]["precondition"] = True
    for _ in range(2):
        with pytest.raises(ValueError, match="precondition=True"):
            step(optimizer, 1)
    optimizer.param_groups[0].update(precondition=False, gamma=0.1)
    step(optimizer, 1)
    step(twin, 0)
    twin.param_groups[0]["lr"] = 0.1
    step(twin, 1)
    assert_identical(everything(optimizer), everything(twin))


@every_case
@both_paths
def test_a_scheduler_remakes_no_batch_and_rechecks_no_other_option(case, fused, monkeypatch):
    optimizer = case.build(params := make_params(), fused=fused)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)
    train(optimizer, params, 1, scheduler)
    made = count_calls(monkeypatch, plan, "Batch")
    fitted = count_calls(monkeypatch, type(case.options["prox"]), "check_group")
    monkeypatch.setitem(optimizer._option_checks, "weight_decay", lambda *_: pytest.fail("checked again"))
    train(optimizer, params, 5, scheduler)
    assert made == fitted == []


@every_case
def test_the_plan_keeps_no_gradient_alive(case):
    optimizer = case.build(params := make_params())
    train(optimizer, params, 2)
    gradient = weakref.ref(params[0].grad.untyped_storage())
    optimizer.zero_grad()
    gc.collect()
    assert gradient() is None


@pytest.mark.extension
@every_case
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last], ids=str)
def test_ordinary_cpu_tensors_take_the_short_way_in(case, dtype, layout, monkeypatch):
    model = torch.nn.Sequential(torch.nn.Conv2d(2, 4, 3), torch.nn.Conv2d(4, 1, 1))
    optimizer = case.build(ts.param_groups(model.to(dtype=dtype, memory_format=layout)))
    runs = count_calls(monkeypatch, _native._module(), "run")
    monkeypatch.setattr(batch.Batch, "_check", lambda *_: pytest.fail("the long way was taken"))
    for _ in range(3):
        for param in model.parameters():
            param.grad = torch.randn_like(param)
        optimizer.step(lambda: None)
    assert len(runs) == 3 * 2


def test_hooks_and_profilers_see_every_step():
    optimizer, seen = ts.SDR(make_params()), []
    local = optimizer.register_step_pre_hook, optimizer.register_step_post_hook
    for register in (*local, register_optimizer_step_pre_hook, register_optimizer_step_post_hook):
        with register(lambda *_: seen.append(1)):
            optimizer.step()
    with profile() as profiler:
        optimizer.step()
    assert len(seen) == 4
    assert "Optimizer.step#SDR.step" in [event.name for event in profiler.events()]


def test_plain_torch_cuts_a_single_long_row():
    param = torch.randn(1, 300_000)
    param.grad = torch.randn_like(param)
    expected = ts.soft_threshold(param - 0.5 * param.grad, 0.05)
    with profile(profile_memory=True) as profiler:
        ts.ProxSGD([param], 0.5, ts.L1(0.1), fused=False).step()
    assert torch.equal(param, expected)
    assert 0 < max(event.self_cpu_memory_usage for event in profiler.events()) < param.nbytes / 4
