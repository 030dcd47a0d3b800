"""Training runs that one process or two can do. As a script, it is one of the two."""

import gc
import itertools
import sys
from pathlib import Path

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import DTensor

import torch_splitting as ts
from tests.optim.cases import closure_for

GLOBAL = ts.TopK(sparsity=0.6, scope="group")
RUNS = {
    "SDR": lambda m: ts.SDR(m.parameters(), 0.2, ts.L1L2(0.05, 0.01)),
    "SDR, plain": lambda m: ts.SDR(m.parameters(), 0.2, ts.MCP(0.1, 3), fused=False),
    "SDR at x": lambda m: ts.SDR(m.parameters(), 0.2, ts.L1(0.05), gradient_at="x"),
    "ProxSGD": lambda m: ts.ProxSGD(m.parameters(), 0.05, ts.Box(-0.3, 0.3), momentum=0.5),
    "ADMM": lambda m: ts.InertialADMM(m.parameters(), 0.2, ts.L1(0.05), rho=30.0, adaptive=True),
    "rows": lambda m: ts.SDR(ts.param_groups(m, ts.GroupLasso(0.3)), 0.2),
    "columns": lambda m: ts.SDR(ts.param_groups(m, ts.GroupLasso(0.3, dim=1)), 0.2),
    "top-k": lambda m: ts.SDR(m.parameters(), 0.2, ts.TopK(3)),
    "global top-k": lambda m: ts.SDR(
        m.parameters(), 0.02, GLOBAL, precondition=True, feedback=0.99, regrowth=0.5
    ),
    "global top-k, ADMM": lambda m: ts.InertialADMM(m.parameters(), 0.2, GLOBAL),
    "floor": lambda m: ts.SDR(m.parameters(), 0.2, ts.TopK(12, scope="group", floor=0.3)),
    "AdamSDR": lambda m: ts.AdamSDR(m.parameters(), 0.02, ts.L1L2(0.05, 0.01), weight_decay=0.1),
    "AdamSDR, columns": lambda m: ts.AdamSDR(ts.param_groups(m, ts.GroupLasso(0.1, dim=1)), 0.02),
    "AdamSDR, function": lambda m: ts.AdamSDR(m.parameters(), 0.02, lambda x, step: x / (1 + step)),
    "one line": lambda m: ts.sparse_optimizer(m, 0.7, total_steps=22),
    "one line, 2:4": lambda m: ts.sparse_optimizer(m, 0.5, total_steps=22, pattern="2:4", exclude="2"),
    "one line, 2 bits": lambda m: ts.sparse_optimizer(m, 0.3, 22, quantized=ts.Quantized(2, group_size=3)),
    "ternary": lambda m: ts.SDR(ts.param_groups(m, ts.Quantized(1.58), select="layers"), 0.2),
    "nuclear": lambda m: ts.SDR(ts.param_groups(m, ts.Nuclear(0.1)), 0.2),
    "weighted": lambda m: ts.SDR([m[0].weight], 0.2, ts.WeightedL1(torch.arange(20.0).view(5, 4) / 200)),
    "function": lambda m: ts.SDR(m.parameters(), 0.2, lambda x, step: x / max(1.0, x.norm())),
    "FrankWolfe": lambda m: ts.FrankWolfe(m.parameters(), ts.L2Ball(1.0)),
    "RSG": lambda m: ts.RSG(m.parameters(), 0.05, ts.L1(0.05), seed=1),
}
WRAPPERS = ("ddp", "fsdp")


def network():
    """Five rows split unevenly between two processes, and one row leaves the second with none."""
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 1)).double()


def whole(tensor):
    return (tensor.full_tensor() if isinstance(tensor, DTensor) else tensor).detach().clone()


def train(model, optimizer, steps, rows=slice(None)):
    optimizer.watch = True
    for step in steps:
        inputs = torch.randn(8, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(step))[rows]
        optimizer.step(closure_for(optimizer, lambda x=inputs: (model(x) - x[:, :1]).square().mean()))
    figures = optimizer.residuals | {"regularizer": optimizer.regularizer_value()}
    return [whole(param) for param in model.parameters()], figures


def tied_top_k(model, k):
    """One projection of weights that are nearly all equal in size."""
    with torch.no_grad():
        for param in model.parameters():
            param.sign_()
            param.grad = torch.zeros_like(param)
        model[2].weight.mul_(2)
    ts.SDR(model.parameters(), prox=ts.TopK(k, scope="group")).step()
    return [whole(param) for param in model.parameters()]


def in_bfloat16(model):
    optimizer = ts.SDR(model.parameters(), 0.5, ts.L1(1e-3))
    for _ in range(20):
        for param in model.parameters():
            param.grad = param.detach() / 64
        optimizer.step()
    return [whole(param) for param in model.parameters()]


def monitored(model, folder, rows=slice(None)):
    optimizer = RUNS["global top-k"](model)
    with ts.Monitor(optimizer, folder, model=model, every=2, histograms=True):
        train(model, optimizer, range(2), rows)


PARTIAL = {  # for the wrappers that hand over a part of each group
    "L1": {"gamma": 0.2, "prox": ts.L1(0.05)},
    "rows": {"gamma": 0.2, "prox": ts.GroupLasso(0.3)},
    "top-k": {"gamma": 0.2, "prox": ts.TopK(3)},
    "global top-k": {"gamma": 0.2, "prox": GLOBAL},
    "tied": {"gamma": 0.2, "prox": ts.Tied(ts.GroupLasso(0.1))},
    "adaptive": {"lr": 0.2, "adaptive": True},
}


def under_a_scheduler(name, wrapper=None):
    """Return the outputs after some steps on the same batches in each process, or else the refusal."""
    model, kind = network(), ts.InertialADMM if name == "adaptive" else ts.SDR
    if wrapper == "FSDP1":
        model = FullyShardedDataParallel(model, device_id=torch.device("cpu"), use_orig_params=True)
    params = list(model.parameters())[: 2 if name == "tied" else 4]
    try:
        arguments = (params, kind) if wrapper == "ZeRO" else (params,)
        optimizer = (ZeroRedundancyOptimizer if wrapper == "ZeRO" else kind)(*arguments, **PARTIAL[name])
    except ValueError as error:
        return str(error)
    schedulers = [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)]
    schedulers += [ts.SparsityScheduler(optimizer, 3)] if "top-k" in name else []
    for x in torch.randn(5, 8, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0)):
        model.zero_grad()
        (model(x) - x[:, :1]).square().mean().backward()
        for stepper in (optimizer, *schedulers):
            stepper.step()
    return model(x).detach()


def load(model, optimizer, folder):
    state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
    dcp.load(state, checkpoint_id=folder)
    set_state_dict(model, optimizer, model_state_dict=state["model"], optim_state_dict=state["optimizer"])


def main(rank, folder):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", init_method=f"file://{folder}/rendezvous", rank=rank, world_size=2)
    mesh, rows, results = init_device_mesh("cpu", (2,)), slice(rank, None, 2), {}
    for wrapper, name in itertools.product(WRAPPERS, RUNS):
        inner = network()
        model = (
            nn.parallel.DistributedDataParallel(inner) if wrapper == "ddp" else fully_shard(inner, mesh=mesh)
        )
        optimizer = RUNS[name](inner)
        results[wrapper, name] = train(model, optimizer, range(12), rows)
        state = dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True))
        dcp.save(state, checkpoint_id=folder / wrapper / name)

    for wrapper, name in itertools.product(("FSDP1", "ZeRO"), PARTIAL):
        results[wrapper, name] = under_a_scheduler(name, wrapper)
    for k in (0, 3, 19, 27, 40):
        results["ties", k] = tied_top_k(fully_shard(network(), mesh=mesh), k)
    results["bfloat16"] = in_bfloat16(fully_shard(network().bfloat16(), mesh=mesh))
    monitored(fully_shard(network(), mesh=mesh), folder / f"log{rank}", rows)

    model = fully_shard(network(), mesh=mesh)
    results["shard shapes"] = [tuple(param.to_local().shape) for param in model.parameters()]
    with torch.profiler.profile() as profiler:
        train(model, RUNS["SDR"](model), range(1), rows)
    results["kernel calls"] = [event.name for event in profiler.events()].count("torch_splitting::step")
    loader = torch.utils.data.DataLoader(torch.zeros(4, 4))
    for kind, arguments in ((ts.RSGF, (model.parameters(), 0.1)), (ts.SVRG, (model, model, loader))):
        try:
            kind(*arguments)
        except (TypeError, ValueError) as error:
            results["refusal", kind.__name__] = str(error)
    torch.save(results, folder / f"results{rank}.pt")
    gc.collect()  # free the DDP models first, or gloo can deadlock
    dist.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
