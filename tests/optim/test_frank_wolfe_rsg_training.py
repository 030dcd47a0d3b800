"""FrankWolfe, RSG and RSGF with schedulers, the monitor, distributed checkpoints and several processes."""

import copy
import gc
import os
import subprocess
import sys

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.optim import lr_scheduler as schedules
from torch.testing import assert_close

import torch_splitting as ts
from tests.optim.cases import assert_identical, closure_for, everything

THEORY = {"steps": 10_000, "policy": "falling", "lipschitz": 5.0, "sigma": 0.5}
BUILDERS = {
    "FrankWolfe": lambda params: ts.FrankWolfe(params, ts.L1Ball(1.0)),
    "FrankWolfe-armijo": lambda params: ts.FrankWolfe(params, ts.L2Ball(2.0), step_rule="armijo"),
    "FrankWolfe-short": lambda params: ts.FrankWolfe(
        params, ts.KSparsePolytope(3), step_rule="short", momentum="growing"
    ),
    "RSG": lambda params: ts.RSG(params, prox=ts.L1(0.01), **THEORY),
    "RSGF": lambda params: ts.RSGF(params, prox=ts.L1(0.01), **THEORY),
}
every_optimizer = pytest.mark.parametrize("name", BUILDERS)


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 1)).double()  # uneven and empty shards


def train(model, optimizer, steps, rows=slice(None)):
    for step in steps:
        batch = torch.randn(8, 4, generator=torch.Generator().manual_seed(step)).double()[rows]
        optimizer.step(closure_for(optimizer, lambda x=batch: (model(x) - x[:, :1]).square().mean()))


@every_optimizer
@pytest.mark.parametrize(
    "schedule",
    [
        lambda o: schedules.CosineAnnealingLR(o, 5),
        lambda o: schedules.LambdaLR(o, lambda k: k / 5),
        lambda o: schedules.OneCycleLR(o, 0.05, 9, cycle_momentum=not isinstance(o, ts.RSGF)),
        lambda o: schedules.CyclicLR(o, 0.01, 0.05, 2, cycle_momentum=not isinstance(o, ts.RSGF)),
    ],
    ids=["cosine", "warm-up", "one-cycle", "cyclic"],
)
def test_a_scheduler_drives_the_step(name, schedule):
    def run(drive):
        model = network()
        optimizer = BUILDERS[name](model.parameters())
        scheduler = schedule(optimizer)
        for step in range(5):
            train(model, optimizer, [step])
            if drive:
                scheduler.step()
        return nn.utils.parameters_to_vector(model.parameters())

    assert run(drive=True).isfinite().all()
    assert not torch.allclose(run(drive=True), run(drive=False))


def test_the_monitor_logs_the_gap():
    class Writer(dict):
        def add_scalar(self, tag, value, step):
            self[tag] = value

        def flush(self):
            pass

    x, writer = torch.zeros(2, requires_grad=True), Writer()
    optimizer = ts.FrankWolfe([x], ts.L1Ball(2.0))
    with ts.Monitor(optimizer, writer):
        x.grad = torch.tensor([3.0, -1.0])
        optimizer.step()
    assert (writer["overview/residual_gap"], writer["settings/step_size"]) == (6.0, 1.0)


@every_optimizer
@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_a_distributed_checkpoint_resumes_and_takes_no_step(name, tmp_path):
    def contents(model, optimizer):
        return dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))

    model, resumed_model = network(), network()
    optimizer = BUILDERS[name](model.parameters())
    resumed = BUILDERS[name](resumed_model.parameters())  # with another seed
    train(model, optimizer, range(3))
    optimizer.zero_grad()
    twin_model, twin = copy.deepcopy((model, optimizer))
    dcp.save(contents(model, optimizer), checkpoint_id=tmp_path)
    dcp.load(loaded := contents(resumed_model, resumed), checkpoint_id=tmp_path)
    set_state_dict(
        resumed_model, resumed, model_state_dict=loaded["model"], optim_state_dict=loaded["optimizer"]
    )
    for pair in ((model, optimizer), (resumed_model, resumed), (twin_model, twin)):
        train(*pair, range(3, 6))
    assert_identical(everything(optimizer)[0], everything(twin)[0])
    assert_identical(everything(resumed)[0], everything(twin)[0])


def test_two_processes_give_the_result_of_one(tmp_path):
    command = [sys.executable, "-m", "tests.optim.test_frank_wolfe_rsg_training", str(tmp_path / "store")]
    root = os.path.join(os.path.dirname(__file__), "..", "..")
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    workers = [subprocess.Popen([*command, rank], cwd=root, env=environment) for rank in "01"]
    try:
        assert [worker.wait(timeout=180) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()


def worker(store, rank):
    from torch.distributed.fsdp import fully_shard

    def run(name, model, rows=slice(None)):
        optimizer = BUILDERS[name](model.parameters())
        optimizer.watch = True
        train(model, optimizer, range(6), rows)
        return [getattr(p, "full_tensor", p.detach)() for p in model.parameters()], optimizer.residuals

    THEORY["seed"] = 0
    alone = {name: run(name, network()) for name in BUILDERS}
    del THEORY["seed"]
    dist.init_process_group("gloo", init_method=f"file://{store}", rank=rank, world_size=2)
    mesh, rows = dist.init_device_mesh("cpu", (2,)), slice(rank, None, 2)
    for name in BUILDERS:
        assert_close(run(name, nn.parallel.DistributedDataParallel(network()), rows), alone[name])
        if name == "RSGF":
            with pytest.raises(TypeError, match="RSGF does not take DTensor"):
                run(name, fully_shard(network(), mesh=mesh))
        else:
            assert_close(run(name, fully_shard(network(), mesh=mesh), rows), alone[name])
    gc.collect()  # free the DDP models first, or gloo can deadlock
    dist.destroy_process_group()


if __name__ == "__main__":
    worker(sys.argv[1], int(sys.argv[2]))
