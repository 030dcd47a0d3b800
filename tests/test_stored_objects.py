"""Schedulers, operators and pickled objects from earlier releases load, and go on as they did then."""

import pickle

import pytest
import torch
from sklearn.base import clone

import torch_splitting as ts
from tests.fixtures.objects import generate
from tests.fixtures.objects.generate import AFTER
from tests.optim.cases import train
from tests.sparsity import training


def stored(name):
    return torch.load(generate.FOLDER / f"{name}.v1.pt", weights_only=True)


@pytest.mark.parametrize("form", ["states", "whole"])
def test_a_scheduled_run_resumes(form):
    saved = stored("schedules")
    if form == "whole":
        parts = pickle.loads(saved["whole"])
    else:
        for part, state in zip(parts := generate.scheduled(), saved["states"], strict=True):
            part.load_state_dict(state)
    training.train(*parts[:2], AFTER, parts[2:])
    torch.testing.assert_close(parts[0].state_dict(), saved["later"])


OPTIMIZERS = stored("optimizers") | stored("adam_optimizers")


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_pickled_optimizer_resumes(name):
    whole, later = OPTIMIZERS[name]
    params, optimizer = pickle.loads(whole)
    train(optimizer, params, AFTER)
    torch.testing.assert_close([param.detach() for param in params], later)


def test_operators_load():
    saved, x = stored("operator_states"), torch.randn(4, 4)
    pickled = pickle.loads(saved["whole"])
    for expected, state, whole in zip(generate.operators(), saved["states"], pickled, strict=True):
        optimizer = ts.SDR([torch.ones(4, 4)])
        optimizer.load_state_dict(state)
        assert optimizer.param_groups[0]["prox"] == whole == expected
        assert torch.equal(whole.prox(x, 0.5), expected.prox(x, 0.5))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_pickled_estimator_predicts_and_fits_again():
    saved, (features, labels) = stored("estimator"), generate.table()
    model = pickle.loads(saved["whole"])
    for fitted in model, clone(model).fit(features, labels):
        torch.testing.assert_close(torch.tensor(fitted.predict_proba(features)), saved["probabilities"])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("place", range(4))
@pytest.mark.filterwarnings("ignore:the score still improves")
def test_the_other_pickled_estimators_predict_and_fit_again(place):
    (whole, expected), (features, labels) = stored("linear_models")[place], generate.table()
    model = pickle.loads(whole)
    targets = labels if hasattr(model, "classes_") else features[:, 0] - features[:, 4]
    torch.testing.assert_close(torch.tensor(generate.scores_of(model)), expected)
    same_grid = {"l1s": model.l1s_} if hasattr(model, "l1s_") else {}  # since the default one may widen
    refitted = clone(model).set_params(**same_grid).fit(features, targets)
    torch.testing.assert_close(torch.tensor(generate.scores_of(refitted)), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_pickled_search_that_stopped_at_the_end_of_its_grid_goes_further_when_it_is_fitted_again():
    model, (features, _) = pickle.loads(stored("linear_models")[1][0]), generate.table()
    noiseless = features[:, 0] - features[:, 4]
    refitted = clone(model).fit(features, noiseless)
    assert refitted.l1_ < model.l1_ == model.l1s_[-1]
    assert refitted.score(features, noiseless) > model.score(features, noiseless)


@torch.no_grad()
def test_pickled_compressed_models_run_and_their_reports_print():
    saved = stored("compressed_models")
    small, fast, *reports = pickle.loads(saved["whole"])
    assert isinstance(small.self_attn, ts.compress.Attention)
    torch.testing.assert_close([small(saved["x"]), fast(saved["x"])], [saved["y"]] * 2)
    assert [str(report) for report in (*reports, fast.swap_report)] == saved["texts"]
