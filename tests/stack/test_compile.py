"""torch.compile, on the model and on the step."""

import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend

import torch_splitting as ts
from tests.optim.cases import ADAM, AIDED, CASES, NET, PROXIMAL, closure_for, loss_of, make_params


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


def run(case, backend=None, monitor=None, **options):
    """Train with a changing step size and momentum. Only the first three steps may compile."""
    torch.manual_seed(0)
    params = make_params()
    optimizer = case.build(params, **options)
    scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.1, 13, cycle_momentum=case.uses_gradients)
    if monitor:
        ts.Monitor(optimizer, monitor, every=2)
    step = torch.compile(optimizer.step, backend=backend) if backend else optimizer.step
    for index in range(12):
        closure = closure_for(optimizer, lambda: loss_of(params))
        with torch._dynamo.config.patch(error_on_recompile=index >= 3):
            if case.needs_closure:
                step(torch.compiler.disable(closure))
            else:
                closure()
                step()
        scheduler.step()
    return params


@pytest.mark.parametrize("case", CASES, ids=str)
def test_a_compiled_step_does_not_recompile_as_the_step_size_changes(case):
    torch.testing.assert_close(run(case, "eager"), run(case))


@pytest.mark.parametrize(
    ("case", "prox"),
    [
        *((case, ts.L1(0.02)) for case in PROXIMAL if "adaptive" not in case.options),
        *((case, ts.Box(-0.2, 0.2)) for case in AIDED),
        *((PROXIMAL[0], prox) for prox in (ts.MCP(0.1, 3), ts.LogSum(0.1, 1), ts.GroupLasso(0.1))),
        *((ADAM[0], prox) for prox in (NET, ts.SCAD(0.1, 3), ts.GroupLasso(0.1))),
        (PROXIMAL[0], ts.PlusL2(ts.LHalf(0.01), 0.1)),
    ],
    ids=str,
)
def test_the_plain_path_is_one_graph(case, prox):
    counter = CompileCounterWithBackend("eager")
    torch.testing.assert_close(run(case, counter, prox=prox, fused=False), run(case, prox=prox))
    assert counter.frame_count == 1


@pytest.mark.parametrize(("case", "prox"), [(PROXIMAL[0], NET), (AIDED[0], ts.Box(0.0, 0.2))], ids=str)
def test_inductor_compiles_the_plain_path_under_a_monitor(case, prox, tmp_path):
    torch.testing.assert_close(run(case, "inductor", tmp_path, prox=prox, fused=False), run(case, prox=prox))


def test_a_compiled_model_trains_alike():
    def final(compiled):
        torch.manual_seed(0)
        model = torch.nn.Sequential(torch.nn.Linear(6, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))
        model = torch.compile(model, backend="aot_eager") if compiled else model
        optimizer, inputs = ts.SDR(ts.param_groups(model, ts.L1(0.02)), gamma=0.2), torch.randn(32, 6)
        for _ in range(30):
            optimizer.step(closure_for(optimizer, lambda: (model(inputs) - inputs[:, :1]).square().mean()))
        return list(model.parameters())

    params = final(compiled=True)
    torch.testing.assert_close(params, final(compiled=False))
    assert (params[0] == 0).any()
