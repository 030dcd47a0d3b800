"""Every scheduler of torch drives every optimizer, also across a checkpoint."""

import pytest
import torch
from torch.optim import lr_scheduler as s

from tests.optim.cases import CASES, assert_identical, copies, make_params, through_a_file, train

STEPS = 12
SCHEDULERS = {
    s.ChainedScheduler: lambda o, _: s.ChainedScheduler([s.ExponentialLR(o, 0.9), s.StepLR(o, 4)], o),
    s.ConstantLR: lambda o, _: s.ConstantLR(o, 0.5, 8),
    s.CosineAnnealingLR: lambda o, _: s.CosineAnnealingLR(o, STEPS - 1),
    s.CosineAnnealingWarmRestarts: lambda o, _: s.CosineAnnealingWarmRestarts(o, 4),
    s.CyclicLR: lambda o, cycle: s.CyclicLR(o, 0.01, 0.1, 4, cycle_momentum=cycle),
    s.ExponentialLR: lambda o, _: s.ExponentialLR(o, 0.9),
    s.LambdaLR: lambda o, _: s.LambdaLR(o, lambda step: step / STEPS),
    s.LinearLR: lambda o, _: s.LinearLR(o, 1 / 3, 0.0, STEPS - 2),
    s.MultiplicativeLR: lambda o, _: s.MultiplicativeLR(o, lambda step: 0.9),
    s.MultiStepLR: lambda o, _: s.MultiStepLR(o, [3, 8]),
    s.OneCycleLR: lambda o, cycle: s.OneCycleLR(o, 0.1, STEPS + 1, cycle_momentum=cycle),
    s.PolynomialLR: lambda o, _: s.PolynomialLR(o, STEPS, 2.0),
    s.ReduceLROnPlateau: lambda o, _: s.ReduceLROnPlateau(o, factor=0.5, patience=1),
    s.SequentialLR: lambda o, _: s.SequentialLR(o, [s.LinearLR(o, 0.1, 1, 3), s.ExponentialLR(o, 0.9)], [3]),
    s.StepLR: lambda o, _: s.StepLR(o, 4, 0.5),
}


def advance(optimizer, scheduler, params, steps):
    for step in steps:
        train(optimizer, params, range(step, step + 1))
        scheduler.step(*[1.0] * isinstance(scheduler, s.ReduceLROnPlateau))


def test_the_table_is_complete():
    assert {cls.__name__ for cls in SCHEDULERS} == set(s.__all__) - {"LRScheduler"}


@pytest.mark.parametrize("kind", SCHEDULERS, ids=lambda cls: cls.__name__)
@pytest.mark.parametrize("case", {case.optimizer: case for case in reversed(CASES)}.values(), ids=str)
def test_a_resumed_schedule_equals_its_values_set_by_hand(case, kind):
    def start(params):
        torch.manual_seed(0)
        optimizer = case.build(params, lr=0.05)
        return optimizer, SCHEDULERS[kind](optimizer, "momentum" in optimizer.defaults)

    params = make_params()
    optimizer, scheduler = start(params)
    advance(optimizer, scheduler, params, range(5))
    saved = through_a_file([optimizer.state_dict(), scheduler.state_dict()])
    optimizer, scheduler = start(params := copies(params))
    optimizer.load_state_dict(saved[0])
    scheduler.load_state_dict(saved[1])
    advance(optimizer, scheduler, params, range(5, STEPS))

    torch.manual_seed(0)
    by_hand = case.build(expected := make_params(), lr=0.05)
    keys = {"lr", "momentum"} & by_hand.defaults.keys()
    leader = torch.optim.SGD(spare := make_params(), lr=0.05, momentum=by_hand.defaults.get("momentum", 0))
    schedule, rates = SCHEDULERS[kind](leader, "momentum" in keys), set()
    for step in range(STEPS):
        by_hand.param_groups[0].update({key: leader.param_groups[0][key] for key in keys})
        rates.add(leader.param_groups[0]["lr"])
        train(by_hand, expected, range(step, step + 1))
        advance(leader, schedule, spare, [step])
    assert len(rates) > 1
    assert_identical(params, expected)


@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_step_size_may_be_a_tensor(case):
    def run(lr):
        torch.manual_seed(0)
        optimizer = case.build(params := make_params(), lr=lr)
        train(optimizer, params, 6, s.StepLR(optimizer, 2, 0.5))
        return params

    assert_identical(run(torch.tensor(0.0625)), run(0.0625))
