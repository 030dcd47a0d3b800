"""One of two gloo processes, which test_prune_scale.py starts with its rank and a folder."""

import copy
import sys
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn

import torch_splitting as ts
from torch_splitting import compress
from torch_splitting.compress._fitting import team

LIMITS = {
    "each layer": ts.TopK(sparsity=0.6),
    "shared": ts.TopK(sparsity=0.6, scope="group"),
    "channels": ts.GroupTopK(sparsity=0.5, scope="group"),
}
# The batches that the first process gets. The second gets the others.
SHARES = {"uneven": 2, "one has none": 5}


def task():
    torch.manual_seed(0)
    layers = nn.Conv1d(3, 8, 3, bias=False), nn.BatchNorm1d(8), nn.ReLU(), nn.Flatten(), nn.Linear(32, 12)
    model = nn.Sequential(*layers, nn.Tanh(), nn.Linear(12, 4)).double()
    return model, [torch.randn(20 + size, 3, 6).double() + size for size in range(5)]


def recovery_task():
    teacher, _ = task()
    model = copy.deepcopy(teacher.eval())
    model[4].weight.data[:, 16:] = 0
    return model, teacher, torch.randn(10, 2, 16, 3, 6).double()


def main(rank, folder):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder / 'store'}", rank=rank, world_size=2)
    results = {}
    for limit, prox in LIMITS.items():
        for share, count in SHARES.items():
            model, batches = task()
            compress.prune(model, batches[count:] if rank else batches[:count], prox)
            results[limit, share] = model.state_dict()

    model, batches = task()
    compress.quantize(model, batches[rank::2], ts.Quantized(3))
    results["quantized"] = model.state_dict()

    model, batches = task()
    try:
        compress.prune(model, [batches[0] * (torch.nan if rank else 1)], LIMITS["each layer"])
    except (ValueError, RuntimeError) as error:
        results["failure"] = str(error), copy.deepcopy(model.state_dict())

    small, teacher, data = recovery_task()
    wrapped = nn.parallel.DistributedDataParallel(small)
    compress.recover(
        wrapped, teacher, data[:, rank].unbind(), 9, lr=1e-3, logits=True, checkpoint=folder / "run"
    )
    results["recovered"] = small.state_dict()

    if rank == 0:
        team.PATIENCE_SECONDS = 0.1
        compress.prune(model, batches, LIMITS["each layer"])
        results["alone"] = model.state_dict()
    dist.barrier()
    torch.save(results, folder / f"results{rank}.pt")
    dist.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
