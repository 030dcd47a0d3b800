import math
import warnings

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

import torch_splitting as ts
from tests.optim.cases import CASES, make_params, train


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0, "histograms": 0}).Reload()


def scalars(folder):
    logged = events(folder)
    return {tag: {e.step: e.value for e in logged.Scalars(tag)} for tag in logged.Tags()["scalars"]}


def test_logs_the_true_figures_every_few_steps(tmp_path):
    model = torch.nn.Linear(4, 5)
    params = list(model.parameters())
    optimizer = ts.InertialADMM(params, 0.2, ts.L1(0.2), rho=2.0)
    with ts.Monitor(optimizer, tmp_path, model=model, every=10, histograms=True) as monitor:
        train(optimizer, params, 30)
        monitor.log(loss=torch.tensor(0.5, requires_grad=True))
    logged = scalars(tmp_path)
    assert list(logged["overview/sparsity"]) == [1, 10, 20, 30]
    zeros = [int((param == 0).sum()) for param in params]
    assert 0 < zeros[0] < 20
    assert {tag: values[30] for tag, values in logged.items()} == pytest.approx(
        {
            "overview/sparsity": sum(zeros) / 25,
            "overview/sparsity_of_weights": ts.sparsity_report(model).total.sparsity,
            "sparsity_by_layer/weight": zeros[0] / 20,
            "sparsity_by_layer/bias": zeros[1] / 5,
            "overview/regularizer": 0.2 * sum(param.abs().sum().item() for param in params),
            "overview/residual_primal": math.hypot(
                *((optimizer.state[p]["x"] - p).norm().item() for p in params)
            ),
            "overview/residual_dual": optimizer.residuals["dual"],
            "settings/lr": 0.2,
            "settings/momentum": 0.9,
            "settings/rho": 2.0,
            "settings/inertia": 0.1,
            "settings/mu": 0.01,
            "overview/loss": 0.5,
        }
    )
    assert events(tmp_path).Histograms("values_nonzero/weight")[-1].histogram_value.num == 20 - zeros[0]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_shows_each_optimizers_residuals_and_watches_only_logged_steps(case, tmp_path):
    params, watched = make_params(), []
    optimizer = case.build(params)
    with ts.Monitor(optimizer, tmp_path, every=3):
        optimizer.register_step_pre_hook(lambda *_: watched.append(optimizer.watch))
        train(optimizer, params, 4)
    train(optimizer, params, 2)
    assert watched == [True, False, True, False, False, False]
    assert optimizer.residuals
    assert {f"overview/residual_{name}" for name in optimizer.residuals} <= scalars(tmp_path).keys()


def test_shares_a_writer_resumes_and_takes_a_torch_optimizer(tmp_path):
    params = make_params()
    optimizer = torch.optim.SGD([{"params": [pair]} for pair in zip("wb", params, strict=True)], lr=0.125)
    with SummaryWriter(tmp_path) as writer, ts.Monitor(optimizer, writer, every=5, start_step=102):
        train(optimizer, params, 4)
    logged = scalars(tmp_path)
    assert logged["settings/lr/group1"] == {103: 0.125, 105: 0.125}
    assert logged["sparsity_by_layer/w"][105] == 0


def test_warns_once_when_the_run_goes_non_finite(tmp_path):
    params = make_params()
    optimizer = ts.SDR(params, gamma=1e20, prox=ts.L1(0.01))
    with ts.Monitor(optimizer, tmp_path, every=2, histograms=True):
        with pytest.warns(RuntimeWarning, match="non-finite at step 2.*group0.param0"):
            train(optimizer, params, 2)
        with warnings.catch_warnings(action="error"):
            train(optimizer, params, 4)


def test_bad_arguments(tmp_path):
    optimizer = ts.SDR(make_params())
    with pytest.raises(ValueError, match="every must be 1 or more, got 0"):
        ts.Monitor(optimizer, tmp_path, every=0)
    with pytest.raises(TypeError, match="log_dir must be"):
        ts.Monitor(optimizer, torch.nn.Identity())
    with pytest.raises(TypeError, match="optimizer must be"):
        ts.Monitor(torch.nn.Identity(), tmp_path)
