"""Checkpoints: exact resumption, refusals, and the files that every release must keep loading."""

import io

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import TensorDataset

from tests.estimators.problems import KINDS, assert_same_state, build, data, epochs, flat, network, train
from tests.fixtures.estimators import generate
from torch_splitting import Indexed


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    file.seek(0)
    return torch.load(file, weights_only=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("stop", [0, 3, 5, 7])
@pytest.mark.parametrize("kind", KINDS)
def test_resumes_bit_for_bit(kind, stop, dtype):
    model, resumed_model = (network(nn.Dropout(0.2), dtype=dtype) for _ in range(2))
    estimator, loader = build(kind, model, data(dtype=dtype))
    batches = epochs(loader, 3)[:12]
    train(estimator, batches[:stop])
    resumed_model.load_state_dict(model.state_dict())
    state, generator_state = estimator.state_dict(), torch.get_rng_state()
    train(estimator, batches[stop:])  # which must not reach the state already taken

    resumed, loaded = build(kind, resumed_model, data(dtype=dtype))[0], through_a_file(state)
    resumed.load_state_dict(loaded)
    torch.set_rng_state(generator_state)
    train(resumed, batches[stop:])
    assert_same_state(resumed_model.state_dict(), model.state_dict())
    assert_same_state(resumed.state_dict(), estimator.state_dict())
    assert_same_state(loaded, state)


@pytest.mark.parametrize("kind", KINDS)
def test_a_refused_load_changes_nothing(kind):
    estimator, loader = build(kind, network())
    other = estimator.state_dict()
    train(estimator, loader)
    before, last = estimator.state_dict(), list(other)[-1]
    wider = nn.Linear(4, 1).double()
    refusals = [
        (None, "must be a dict"),
        (wider.state_dict(), "not the state of an estimator"),
        (build("svrg" if kind == "sarah" else "sarah", network())[0].state_dict(), "was saved by S"),
        (build(kind, wider)[0].state_dict(), r"shapes \[\[1, 4\], \[1\]\]"),
        (other | {"format_version": 2}, "format version 2"),
        (other | {"steps": -1}, "steps must be 0 or more"),
        (other | {"reached": [True]}, "4 booleans"),
        (other | {last: [0.0]}, f"{last} must be a tensor"),
        (other | {last: torch.zeros(3)}, rf"{last} has shape \(3,\)"),
        ({key: value for key, value in other.items() if key != last}, f"lacks {last}"),
    ]
    if "table" in other:
        refusals.append((build(kind, network(), data(40))[0].state_dict(), "table has shape"))
    for state, message in refusals:
        with pytest.raises((TypeError, ValueError), match=message):
            estimator.load_state_dict(state)
        assert_same_state(estimator.state_dict(), before)


@pytest.mark.parametrize("kind", KINDS)
def test_checkpoints_of_format_1_continue_to_known_values(kind):
    saved = torch.load(generate.FOLDER / f"{kind}-v1.pt", weights_only=True)
    model = network()
    model.load_state_dict(saved["model"])
    dataset = TensorDataset(*saved["data"])
    estimator = build(kind, model, dataset)[0]
    estimator.load_state_dict(saved["estimator"])
    train(estimator, [Indexed(indices, dataset[indices]) for indices in saved["remaining_batches"]])
    assert_close(flat(model.parameters()), saved["final_parameters"], rtol=0, atol=1e-12)
    assert estimator.gradient_evaluations == saved["final_evaluations"]
