import itertools
import warnings

import pytest
import torch
from torch.optim.lr_scheduler import ChainedScheduler, CosineAnnealingLR, LambdaLR, LinearLR, SequentialLR
from torch.testing import assert_close

import torch_splitting as ts
from tests.sparsity.training import network, nonzeros, through_a_file, train


class OwnTopK(ts.TopK):
    """User code, which an optimizer's checkpoint leaves out."""


def start(prox, method=ts.SDR):
    model = network()
    return model, method(ts.param_groups(model, prox), lr=0.1)


@pytest.mark.parametrize("method", [ts.SDR, ts.InertialADMM, ts.ProxSGD])
@pytest.mark.parametrize("prox", [ts.TopK(sparsity=0.9, scope="group"), ts.TopK(21, scope="group")], ids=repr)
def test_the_ramp_is_the_cubic_and_ends_exactly(method, prox):
    model, optimizer = start(prox, method)
    scheduler = ts.SparsityScheduler(optimizer, total_steps=12, start_step=2)
    for step in range(15):
        train(model, optimizer, [step], [scheduler])
        t = min(max((step - 2) / 9, 0), 1)
        assert sum(nonzeros(model)) == round(21 + 189 * (1 - t) ** 3)
    assert optimizer.param_groups[0]["prox"] == prox
    assert scheduler.get_last_lr() == [0.1, 0.1]


@pytest.mark.parametrize(
    ("prox", "expected"),
    [
        (ts.TopK(5), [5, 5]),
        (ts.PlusL2(ts.TopK(sparsity=0.8), 0.1), [40, 2]),
        (ts.GroupTopK(3), [60, 10]),
        (ts.GroupTopK(sparsity=0.7, dim=1), [60, 3]),
    ],
    ids=repr,
)
@pytest.mark.parametrize("total_steps", [1, 2, 6])
def test_every_kind_of_top_k_starts_dense_and_arrives_on_time(prox, expected, total_steps):
    model, optimizer = start(prox)
    scheduler = ts.SparsityScheduler(optimizer, total_steps)
    train(model, optimizer, [0], [scheduler])
    assert nonzeros(model) == ([200, 10] if total_steps > 1 else expected)
    train(model, optimizer, range(1, total_steps), [scheduler])
    assert nonzeros(model) == expected


def test_a_count_under_tied_ramps_from_the_number_of_channels():
    optimizer = ts.SDR(ts.channel_groups(network(), ts.GroupTopK(2, scope="group")))
    scheduler = ts.SparsityScheduler(optimizer, 5, power=1)
    for k in (10, 8, 6, 4, 2, 2):
        assert optimizer.param_groups[0]["prox"].inner.k == k
        scheduler.step()


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))), ids=str)
@pytest.mark.parametrize(
    "prox", [ts.TopK(sparsity=0.9), ts.GroupTopK(2), OwnTopK(30, scope="group")], ids=repr
)
def test_resuming_is_exact_in_any_order(order, prox):
    def run(total_steps):
        model, optimizer = start(prox)
        decay = CosineAnnealingLR(optimizer, 14)
        return (
            model,
            decay,
            optimizer,
            ts.SparsityScheduler(optimizer, total_steps),
            ts.MomentumScheduler(optimizer),
        )

    model, decay, *parts = first = run(10)
    train(model, parts[0], range(4), [decay, *parts[1:]])
    saved = through_a_file([part.state_dict() for part in first])
    train(model, parts[0], range(4, 14), [decay, *parts[1:]])

    resumed, decay, *parts = second = run(99)
    for index in (0, 1, *(2 + index for index in order)):
        second[index].load_state_dict(saved[index])
    train(resumed, parts[0], range(4, 14), [decay, *parts[1:]])
    assert_close(resumed.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert parts[0].param_groups[0]["prox"] == prox


def test_a_scheduler_made_on_a_half_ramped_optimizer_keeps_the_target():
    model, optimizer = start(ts.TopK(sparsity=0.9))
    train(model, optimizer, range(2), [ts.SparsityScheduler(optimizer, 10)])
    _, loaded = start(None)
    loaded.load_state_dict(through_a_file(optimizer.state_dict()))
    ts.SparsityScheduler(loaded, 1)
    assert loaded.param_groups[0]["prox"] == ts.TopK(sparsity=0.9)


def test_new_groups_and_new_operators_are_respected():
    model, optimizer = start(ts.TopK(sparsity=0.9))
    scheduler = ts.SparsityScheduler(optimizer, 3, power=1)
    optimizer.add_param_group({"params": [torch.ones(4, requires_grad=True)], "prox": ts.TopK(sparsity=0.5)})
    optimizer.param_groups[0]["prox"] = ts.L1(0.1)
    train(model, optimizer, [0], [ChainedScheduler([scheduler])])
    assert [group["prox"] for group in optimizer.param_groups] == [ts.L1(0.1), None, ts.TopK(sparsity=0.25)]


def test_a_refused_load_changes_nothing():
    _, optimizer = start(ts.TopK(sparsity=0.9))
    scheduler = ts.SparsityScheduler(optimizer, 10)
    good, prox = scheduler.state_dict(), optimizer.param_groups[0]["prox"]
    for change, message in [
        (ts.MomentumScheduler(optimizer).state_dict(), "format"),
        ({"groups": ((None, 0.5),)}, "1 parameter groups"),
        ({"groups": ((None, 0.5), (None, 0.5))}, "group 1"),
        ({"groups": ((None, 1.5), None)}, "sparsity"),
    ]:
        with pytest.raises(ValueError, match=message):
            scheduler.load_state_dict(good | {"last_epoch": 5} | change)
        assert (scheduler.state_dict(), optimizer.param_groups[0]["prox"]) == (good, prox)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="no parameter group has a TopK"):
        ts.SparsityScheduler(start(ts.L1(0.1))[1], 10)
    with pytest.raises(ValueError, match="total_steps"):
        ts.SparsityScheduler(start(ts.TopK(1))[1], 0)
    with pytest.raises(ValueError, match="start_step"):
        ts.SparsityScheduler(start(ts.TopK(1))[1], 5, start_step=5)
    with pytest.raises(TypeError, match=r"got ProxSGD.*heavy ball"):
        ts.MomentumScheduler(start(None, ts.ProxSGD)[1])
    with pytest.raises(ValueError, match="floor"):
        ts.MomentumScheduler(start(None)[1], floor=0)


def test_momentum_ignores_a_warm_up_and_stops_at_the_floor():
    model, optimizer = start(ts.L1(0.1))
    factors = [0.0, 0.5, 1.0, 0.5, 0.1, 0.0, 1.0, 1.0]
    schedulers = [LambdaLR(optimizer, factors.__getitem__), ts.MomentumScheduler(optimizer)]
    for expected in (0.9, 0.9, 0.9, 0.95, 0.99, 0.9998, 0.9):
        assert optimizer.param_groups[0]["momentum"] == pytest.approx(expected)
        train(model, optimizer, [0], schedulers)


@pytest.mark.parametrize("method", [ts.SDR, torch.optim.SGD])
def test_weight_decay_follows_the_step_down_and_resumes(method):
    def parts():
        optimizer = method([torch.ones(1)], lr=0.1, weight_decay=0.04)
        return optimizer, LambdaLR(optimizer, lambda step: factors[step]), ts.WeightDecayScheduler(optimizer)

    factors = [0.5, 1.0, 0.5, 0.25, 0.0, 0.0]
    saved = [part.state_dict() for part in parts()]
    for expected in (0.04, 0.04, 0.02, 0.01, 0.0):
        for part, state in zip(run := parts(), through_a_file(saved), strict=True):
            part.load_state_dict(state)
        assert run[0].param_groups[0]["weight_decay"] == pytest.approx(expected)
        for part in run:
            part.step()
        saved = [part.state_dict() for part in run]
    with pytest.raises(TypeError, match="weight_decay, which Rprop lacks"):
        ts.WeightDecayScheduler(torch.optim.Rprop([torch.ones(1)]))


@pytest.mark.parametrize(("method", "lr"), [(ts.SDR, 0.1), (ts.InertialADMM, 0.5)])
def test_rising_momentum_lets_l1_settle_on_zeros(method, lr):
    def irrelevant_nonzeros(rising):
        torch.manual_seed(0)
        model = torch.nn.Linear(20, 1)
        optimizer = method(ts.param_groups(model, ts.L1(0.04)), lr=lr)
        schedulers = [
            CosineAnnealingLR(optimizer, 400),
            *([ts.MomentumScheduler(optimizer)] if rising else []),
        ]
        train(model, optimizer, range(400), schedulers)
        assert model.weight[0, 0].item() == pytest.approx(0.98, abs=0.05)
        return model.weight[0, 1:].count_nonzero()

    assert irrelevant_nonzeros(True) < irrelevant_nonzeros(False) / 2


OURS = {
    "ramp": lambda optimizer, **options: ts.SparsityScheduler(optimizer, 6, **options),
    "momentum": ts.MomentumScheduler,
    "decay": ts.WeightDecayScheduler,
}


@pytest.mark.parametrize("first", [lambda optimizer: LinearLR(optimizer, 0.1), ts.MomentumScheduler])
@pytest.mark.parametrize("saved_at", [1, 3, 5])
def test_a_ramp_takes_its_turn_in_a_sequence_and_resumes(first, saved_at):
    def parts():
        model, optimizer = start(ts.TopK(sparsity=0.8, scope="group"))
        return (
            model,
            optimizer,
            SequentialLR(optimizer, [first(optimizer), ts.SparsityScheduler(optimizer, 5, power=1)], [3]),
        )

    run, counts = parts(), []
    for step in range(9):
        if step == saved_at:
            saved, run = through_a_file([part.state_dict() for part in run]), parts()
            for part, state in zip(run, saved, strict=True):
                part.load_state_dict(state)
        with warnings.catch_warnings(action="error"):
            train(*run[:2], [step], run[2:])
        counts.append(sum(nonzeros(run[0])))
    assert counts == [210, 210, 210, 210, 168, 126, 84, 42, 42]


@pytest.mark.parametrize("name", OURS)
def test_last_epoch_resumes_from_the_optimizer_alone(name):
    def settings(optimizer):
        return [optimizer.param_groups[0][key] for key in ("prox", "momentum", "weight_decay")]

    model, optimizer = start(ts.TopK(sparsity=0.9))
    optimizer.param_groups[0]["weight_decay"] = 0.1
    train(model, optimizer, range(3), [CosineAnnealingLR(optimizer, 9), scheduler := OURS[name](optimizer)])
    _, loaded = start(ts.TopK(sparsity=0.9))
    loaded.load_state_dict(through_a_file(optimizer.state_dict()))
    resumed = OURS[name](loaded, last_epoch=2)
    assert (resumed.last_epoch, settings(loaded)) == (3, settings(optimizer))
    assert resumed.get_lr() == resumed.get_last_lr() == scheduler.get_last_lr()


@pytest.mark.parametrize("prox", [ts.TopK(sparsity=0.9, scope="group"), ts.TopK(21, scope="group")], ids=repr)
@pytest.mark.parametrize("initial", ["model", 0.5])
def test_a_ramp_can_start_from_the_sparsity_of_the_model(prox, initial):
    model, optimizer = start(prox)
    ts.TopK(105, scope="group").project_group_([model[0].weight.data, model[2].weight.data])
    scheduler, counts = ts.SparsityScheduler(optimizer, 5, power=1, initial=initial), []
    for step in range(6):
        train(model, optimizer, [step], [scheduler])
        counts.append(sum(nonzeros(model)))
        saved = through_a_file(scheduler.state_dict())
        scheduler = ts.SparsityScheduler(optimizer, 99, initial=initial)
        scheduler.load_state_dict(saved)
    assert counts == [105, 84, 63, 42, 21, 21]


def test_a_ramp_of_channels_starts_from_the_dead_ones():
    model = network()
    model[0].weight.data[:4] = model[0].bias.data[:4] = 0
    optimizer = ts.SDR(ts.channel_groups(model, ts.GroupTopK(2)))
    ts.SparsityScheduler(optimizer, 5, initial="model")
    assert optimizer.param_groups[0]["prox"].inner.k == 6


def test_an_optimizer_that_ignores_the_prox_is_refused(tmp_path):
    _, optimizer = start(ts.TopK(sparsity=0.9), torch.optim.AdamW)
    with pytest.raises(TypeError, match="AdamW ignores prox=TopK"):
        ts.SparsityScheduler(optimizer, 5)
    with pytest.warns(UserWarning, match="AdamW ignores prox=TopK"):
        ts.Monitor(optimizer, tmp_path).close()


@pytest.mark.parametrize(("period", "warnings_due"), [(1, 0), (8, 1), (1000, 1)])
def test_a_ramp_that_falls_behind_is_reported_once(period, warnings_due):
    model, optimizer = start(ts.TopK(sparsity=0.5))
    ts.SparsityScheduler(optimizer, 3)  # replaced at once, and so not missed
    scheduler = ts.SparsityScheduler(optimizer, 10)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for step in range(1, 40):
            train(model, optimizer, [step], [scheduler] * (step % period == 0))
    assert ["ahead of its SparsityScheduler" in str(w.message) for w in caught] == [True] * warnings_due
