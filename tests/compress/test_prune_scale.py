"""Limits on memory, other devices, several processes and deep models."""

import copy
import tempfile
import weakref

import accelerate
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_splitting as ts
from tests.compress import two_processes
from tests.compress.models import HALF, Wired, build, mlp, pruned, same
from tests.processes import run_two
from torch_splitting import compress
from torch_splitting.compress._fitting import trials

pytestmark = pytest.mark.filterwarnings("ignore:prune leaves", "ignore:fewer samples")
SHARED = ts.TopK(sparsity=0.5, scope="group")


@pytest.mark.parametrize("name", ["U-Net", "DenseNet", "Llama"])
@pytest.mark.parametrize("memory", [0, 100_000])
def test_a_limit_on_memory_changes_no_bit(name, memory):
    model, first = build(name)
    batches = [first, build(name)[1], build(name)[1]]
    same(pruned(model, iter(batches), memory=memory), pruned(model, batches))


def test_the_activations_that_wait_stay_within_the_limit():
    storages, held = weakref.WeakSet(), []

    def forward(m, x):
        hidden = m.first(x).relu()
        storages.add(hidden.untyped_storage())
        held.append(sum(storage.nbytes() for storage in storages))
        return m.second(hidden)

    model, batches = (
        Wired(forward, first=nn.Linear(4, 64), second=nn.Linear(64, 4)),
        torch.randn(40, 100, 4).unbind(),
    )
    one = 100 * 64 * 4
    pruned(model, batches)
    assert max(held) == 2 * 40 * one
    held.clear()
    pruned(model, batches, memory=10 * one)
    assert max(held) <= (10 + 1) * one  # with the batch that is running


def test_a_full_disk_is_named_and_leaves_the_model(monkeypatch):
    def full():
        raise OSError("No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    before = copy.deepcopy(model := mlp())
    with pytest.raises(OSError, match="set TMPDIR"):
        compress.prune(model, [torch.randn(500, 6)], HALF, memory=0)
    same(model, before)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"memory": -1}, "memory"), ({"memory": "2 GB"}, "bytes"), ({"device": "abacus"}, "cannot be used")],
)
def test_a_wrong_memory_or_device_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compress.prune(mlp(), [torch.randn(20, 6)], HALF, **options)


@pytest.mark.parametrize("prox", [HALF, SHARED], ids=repr)
def test_an_offloaded_model_is_pruned_as_a_plain_one_and_stays_offloaded(prox, tmp_path):
    model, x = mlp(), torch.randn(60, 6)
    expected = pruned(model, [x], prox, device="cpu")
    places = {"0": "cpu", "1": "cpu", "2": "disk", "3": "cpu", "4": "disk"}
    model = accelerate.dispatch_model(model, places, offload_dir=tmp_path)
    compress.prune(model, [x], prox)
    assert model[2].weight.is_meta
    assert torch.equal(model(x), expected(x))


@pytest.mark.parametrize("naming", ["layers.{}", "layers.{}.fc", "layer{}", "letters"])
def test_the_trials_of_a_shared_budget_do_not_grow_with_the_depth(naming, monkeypatch):
    def forward(m, x):
        for layer in m.modules():
            x = x + layer(x) / 20 if isinstance(layer, nn.Linear) else x
        return x

    monkeypatch.setattr(trials, "TRIALS", 4)
    model, calls = Wired(forward), []
    for depth in range(60):
        *path, name = (naming.format(depth) if "{" in naming else "x" * (depth + 1)).split(".")
        parent = model
        for part in path:
            parent = parent._modules.setdefault(part, nn.Module())
        parent.add_module(name, nn.Linear(4, 4))
    model.register_forward_pre_hook(lambda *_: calls.append(1))
    assert compress.prune(model, [torch.randn(20, 4)], SHARED).sparsity == 0.5
    assert len(calls) <= 2 * 4 + 5  # the survey, the inputs' sums, the dense outputs and the two passes


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return run_two(two_processes, tmp_path_factory.mktemp("prune"))


@pytest.mark.xdist_group("prune in two processes")
@pytest.mark.parametrize("limit", two_processes.LIMITS)
@pytest.mark.parametrize("share", two_processes.SHARES)
def test_two_processes_end_with_the_weights_of_one(results, limit, share):
    first, second = (each[limit, share] for each in results)
    assert_close(first, second, rtol=0, atol=0)
    expected = pruned(*two_processes.task(), two_processes.LIMITS[limit])
    assert_close(first, expected.state_dict(), rtol=0, atol=1e-8)


@pytest.mark.xdist_group("prune in two processes")
def test_two_processes_end_on_the_grid_of_one(results):
    model, batches = two_processes.task()
    compress.quantize(model, batches, ts.Quantized(3))
    assert_close(results[0]["quantized"], results[1]["quantized"], rtol=0, atol=0)
    assert_close(results[0]["quantized"], model.state_dict(), rtol=0, atol=1e-8)


@pytest.mark.xdist_group("prune in two processes")
def test_a_failure_reaches_the_other_process_and_a_lone_caller_does_not_hang(results):
    model, batches = two_processes.task()
    for each in results:
        message, state = each["failure"]
        assert "batch 0 holds NaN" in message
        assert_close(state, model.state_dict(), rtol=0, atol=0)
    assert_close(results[0]["alone"], pruned(model, batches, two_processes.LIMITS["each layer"]).state_dict())


@pytest.mark.xdist_group("prune in two processes")
def test_two_processes_recover_a_model_as_one_does_with_both_halves_of_each_batch(results):
    model, teacher, data = two_processes.recovery_task()
    assert (
        compress.recover(model, teacher, data.flatten(1, 2).unbind(), 9, lr=1e-3, logits=True).best_step == 9
    )
    assert_close(results[0]["recovered"], results[1]["recovered"], rtol=0, atol=0)
    assert_close(results[0]["recovered"], model.state_dict(), rtol=0, atol=1e-9)
