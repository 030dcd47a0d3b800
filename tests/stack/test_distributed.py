"""Two gloo processes on loopback give the result of one."""

import subprocess
import sys

import pytest
import torch

from tests.processes import LOOPBACK, ROOT, run_two
from tests.stack import distributed_runs as runs
from tests.test_monitor import scalars

pytestmark = [
    pytest.mark.xdist_group("distributed"),
    pytest.mark.filterwarnings("ignore:torch.distributed is"),
]

every_run = pytest.mark.parametrize(
    ("wrapper", "name"), [(w, name) for w in runs.WRAPPERS for name in runs.RUNS]
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("distributed")


@pytest.fixture(scope="module")
def results(folder):
    return run_two(runs, folder)


def assert_same(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=0, atol=1e-11, equal_nan=True)


def test_the_shards_are_uneven_or_empty(results):
    assert [result["shard shapes"] for result in results] == [
        [(3, 4), (3,), (1, 5), (1,)],
        [(2, 4), (2,), (0, 5), (0,)],
    ]


@every_run
def test_parameters_residuals_and_regularizer_are_global(results, wrapper, name):
    model = runs.network()
    expected = runs.train(model, runs.RUNS[name](model), range(12))
    for result in results:
        assert_same(result[wrapper, name], expected)


@every_run
@pytest.mark.usefixtures("results")  # whose processes write the checkpoints
def test_a_checkpoint_of_two_resumes_in_one(folder, wrapper, name):
    model, resumed = runs.network(), runs.network()
    optimizer = runs.RUNS[name](resumed)
    runs.load(resumed, optimizer, folder / wrapper / name)
    assert_same(
        runs.train(resumed, optimizer, range(12, 22)), runs.train(model, runs.RUNS[name](model), range(22))
    )


@pytest.mark.parametrize("k", [0, 3, 19, 27, 40])
def test_ties_break_as_in_one_process(results, k):
    assert_same(results[1]["ties", k], runs.tied_top_k(runs.network(), k))
    assert sum(map(torch.count_nonzero, results[1]["ties", k])) == min(k, 31)


@pytest.mark.parametrize("wrapper", ["FSDP1", "ZeRO"])
@pytest.mark.parametrize("name", runs.PARTIAL)
def test_a_part_of_a_group_gives_the_result_of_one_process_or_is_refused_by_name(results, wrapper, name):
    for result in results:
        if name == "L1" or (wrapper == "ZeRO" and name in ("rows", "top-k")):
            assert_same(result[wrapper, name], runs.under_a_scheduler(name))
        else:
            assert {"FSDP1": "FullyShardedDataParallel", "ZeRO": "ZeroRedundancy"}[wrapper] in result[
                wrapper, name
            ]


def test_16_bit_shards_are_compensated(results):
    assert_same(results[1]["bfloat16"], runs.in_bfloat16(runs.network().bfloat16()))


def test_rank_0_alone_logs_and_its_figures_are_global(folder, tmp_path):
    runs.monitored(runs.network(), tmp_path)
    torch.testing.assert_close(scalars(folder / "log0"), scalars(tmp_path))
    assert not (folder / "log1").exists()


@pytest.mark.extension
def test_shards_run_fused(results):
    assert [result["kernel calls"] for result in results] == [1, 1]


def test_what_cannot_be_global_is_refused_by_name(results):
    assert "RSGF does not take DTensor" in results[0]["refusal", "RSGF"]
    assert "FSDP" in results[0]["refusal", "SVRG"]


@pytest.mark.parametrize("strategy", ["ddp", "fsdp"])
def test_the_torchrun_example_saves_and_resumes_in_one_process(strategy, tmp_path):
    def torchrun(processes, epochs):
        launcher = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
        example = [
            "-m",
            "examples.distributed",
            f"--strategy={strategy}",
            f"--epochs={epochs}",
            f"--out={tmp_path}",
        ]
        command = [*launcher, f"--nproc-per-node={processes}", *example]
        return subprocess.run(
            command, cwd=ROOT, env=LOOPBACK, stdout=subprocess.PIPE, text=True, check=True, timeout=180
        ).stdout

    assert "epoch 2" in torchrun(2, epochs=2)
    if strategy == "fsdp":
        lines = torchrun(1, epochs=3).splitlines()
        lines = [line for line in lines if not line.startswith("[Gloo]")]  # torch 2.10 logs its connections
        assert [line.split(":")[0] for line in lines] == ["resumed after epoch 2", "epoch 3"]
        assert lines[-1].endswith("sparsity 90.0%")
