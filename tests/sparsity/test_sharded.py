"""Two processes, with every parameter split between them, must agree with one."""

import datetime
import sys

import pytest
import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import torch_splitting as ts
from tests.sparsity.training import network, train


def figures(model):
    optimizer = ts.SDR(ts.channel_groups(model, ts.GroupTopK(3)), lr=0.1)
    scheduler = ts.SparsityScheduler(optimizer, 4)
    train(model, optimizer, range(4), [scheduler])
    ts.freeze_zeros(optimizer)
    train(model, optimizer, range(4, 6))
    report = ts.sparsity_report(model, torch.ones(1, 20))
    train(model, optimizer, range(6, 8))
    return report, ts.sparsity_report(model).total.nonzero, model(torch.ones(1, 20)).item()


def worker(rank, store, expected):
    timeout = datetime.timedelta(seconds=60)
    dist.init_process_group("gloo", f"file://{store}", timeout, world_size=2, rank=rank)
    try:
        *counts, output = figures(fully_shard(network(), mesh=init_device_mesh("cpu", (2,))))
        assert (*counts, pytest.approx(output, rel=1e-4)) == expected
    finally:
        dist.destroy_process_group()


def test_figures_are_global(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    expected = figures(network())
    assert expected[0].layers["0"].live_channels == 3
    torch.multiprocessing.spawn(worker, (tmp_path / "store", expected), nprocs=2)
