"""Trains a 90% sparse network on several processes, and resumes on any number of them.

torchrun --standalone --nproc-per-node=2 -m examples.distributed --strategy fsdp
"""

import argparse
import gc
import os
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.utils.data import DataLoader, DistributedSampler

import torch_splitting as ts
from examples.demo import digits

BATCH = 64  # over all processes


def say(text: str) -> None:
    if dist.get_rank() == 0:
        print(text, flush=True)


def run(args: argparse.Namespace, device: torch.device) -> None:
    torch.manual_seed(0)
    train, test = digits()
    sampler: DistributedSampler[Any] = DistributedSampler(train)
    loader = DataLoader(train, BATCH // dist.get_world_size(), sampler=sampler)
    model: nn.Module = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10)).to(device)
    if args.strategy == "fsdp":
        fully_shard(model, mesh=init_device_mesh(device.type, (dist.get_world_size(),)))
    else:
        model = nn.parallel.DistributedDataParallel(model)
    optimizer = ts.SDR(ts.param_groups(model, ts.TopK(sparsity=0.9, scope="group")), gamma=0.5)
    ramp = ts.SparsityScheduler(optimizer, total_steps=3 * len(loader))

    def state(epoch: int) -> dict[str, Any]:
        weights, options = get_state_dict(model, optimizer)
        return {"model": weights, "optimizer": options, "ramp": ramp.state_dict(), "epoch": epoch}

    checkpoint, done = args.out / "checkpoint", 0
    if checkpoint.exists():
        dcp.load(saved := state(0), checkpoint_id=checkpoint)
        set_state_dict(model, optimizer, model_state_dict=saved["model"], optim_state_dict=saved["optimizer"])
        ramp.load_state_dict(saved["ramp"])
        done = saved["epoch"]
        say(f"resumed after epoch {done}")

    with ts.Monitor(optimizer, args.out, model=model, every=10, start_step=done * len(loader)):
        for epoch in range(done + 1, args.epochs + 1):
            sampler.set_epoch(epoch)
            for inputs, targets in loader:
                optimizer.zero_grad()
                nn.functional.cross_entropy(model(inputs.to(device)), targets.to(device)).backward()
                optimizer.step()
                ramp.step()
            dcp.save(state(epoch), checkpoint_id=checkpoint)
            weights = optimizer.param_groups[0]["params"]
            zeros = sum(int(getattr(w, "full_tensor", w.detach)().eq(0).sum()) for w in weights)
            with torch.no_grad():
                accuracy = (
                    (model(test.tensors[0].to(device)).argmax(1).cpu() == test.tensors[1]).float().mean()
                )
            if args.strategy == "fsdp":
                model.reshard()  # type: ignore[operator]
            sparsity = zeros / sum(weight.numel() for weight in weights)
            say(f"epoch {epoch}: accuracy {accuracy:.1%}, sparsity {sparsity:.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--strategy", choices=["ddp", "fsdp"], default="fsdp")
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument(
        "--out", type=Path, default=Path("runs/distributed"), help="for logs and the checkpoint"
    )
    args = parser.parse_args()
    if "LOCAL_RANK" not in os.environ:
        parser.error("start it with torchrun, as --help shows")
    device = torch.device("cpu")
    if torch.cuda.is_available():
        torch.cuda.set_device(device := torch.device("cuda", int(os.environ["LOCAL_RANK"])))
    dist.init_process_group("cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo")
    run(args, device)
    gc.collect()  # a DDP model that outlives its process group can deadlock gloo as it is freed
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
