"""Two real gloo processes on loopback give the result of one."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from tests.estimators.ddp_worker import make
from tests.estimators.problems import KINDS, assert_same_state, data, flat, gradient, network, train


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ddp")
    environment = os.environ | {
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "OMP_NUM_THREADS": "1",
    }
    command = [sys.executable, "-m", "tests.estimators.ddp_worker"]
    processes = [
        subprocess.Popen([*command, str(rank), str(folder)], cwd=Path(__file__).parents[2], env=environment)
        for rank in range(2)
    ]
    try:
        assert [process.wait(timeout=300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"{rank}.pt", weights_only=True) for rank in range(2)]


@pytest.mark.parametrize("kind", KINDS)
def test_two_processes_give_the_result_of_one(ranks, kind):
    model, (first, second) = network(), (results[kind] for results in ranks)
    estimator, batches = make(kind, model)
    train(estimator, batches)
    assert_close(first["values"], flat(model.parameters()), rtol=0, atol=1e-13)
    assert first["state"]["gradient_evaluations"] == estimator.gradient_evaluations
    assert torch.equal(first["values"], second["values"])
    assert_same_state(first["state"], second["state"])


@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint_of_two_resumes_in_one(ranks, kind):
    model, (weights, state) = network(), ranks[0][kind]["halfway"]
    estimator, batches = make(kind, model)
    model.load_state_dict(weights)
    estimator.load_state_dict(state)
    train(estimator, batches[6:])
    assert_close(flat(model.parameters()), ranks[0][kind]["values"], rtol=0, atol=1e-13)


def test_the_padding_of_distributed_sampler_is_not_counted_twice(ranks):
    for results in ranks:
        assert_close(results["padded"], [gradient(network(), data().tensors)] * 2, rtol=0, atol=1e-15)


def test_an_empty_shard_and_parameters_that_one_process_never_uses(ranks):
    for results in ranks:
        gradients = dict(results["uneven_shards"])
        assert gradients.pop("0.spare") is None
        assert gradients.pop("0.extra").item() == pytest.approx(3)
        assert_close(flat(gradients.values()), gradient(network(), data().tensors))


def test_buffers_are_those_of_plain_ddp_and_plain_steps_still_reduce(ranks):
    for results in ranks:
        assert torch.equal(*results["batch_norm"]["buffers"])
        assert_close(*results["batch_norm"]["plain gradients"])


def test_refusals(ranks):
    for results in ranks:
        for message, cause in zip(
            results["refusals"], ["static_graph", "shuffle=True", "must share"], strict=True
        ):
            assert cause in message
