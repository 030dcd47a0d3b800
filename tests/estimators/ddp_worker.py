"""One of the two processes of `test_distributed.py`: python -m tests.estimators.ddp_worker RANK FOLDER."""

import datetime
import gc
import sys
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler

from tests.estimators.problems import KINDS, data, epochs, estimate, flat, logistic, network, train
from torch_splitting import SAGA, SVRG, FixedBatchSampler, indexed


def make(kind, model, rank=0, processes=1):
    """Return an estimator and three epochs of batches, which the processes share: 6 samples a step in all."""
    (method, options, fixed), dataset, size = KINDS[kind], data(), 6 // processes
    if fixed:
        sampler = FixedBatchSampler(dataset, size, num_replicas=processes, rank=rank)
        loader = indexed(DataLoader(dataset, batch_sampler=sampler))
        return method(model, logistic(model), loader, **options), epochs(loader, 3)
    loader = indexed(DataLoader(dataset, size, sampler=DistributedSampler(dataset, processes, rank)))
    # The sampler's own epochs repeat a sample to even out the shards. These end in 3 and 2 instead.
    orders = [torch.randperm(23, generator=torch.Generator().manual_seed(epoch)) for epoch in range(3)]
    keys = [batch[rank::processes].tolist() for order in orders for batch in order.split(6)]
    return method(model, logistic(model), loader, **options), list(
        indexed(DataLoader(dataset, batch_sampler=keys))
    )


def training(kind, rank):
    model = DistributedDataParallel(network(), gradient_as_bucket_view=kind == "svrg")
    estimator, batches = make(kind, model, rank, 2)
    train(estimator, batches[:6])
    halfway = (
        {name: value.clone() for name, value in model.module.state_dict().items()},
        estimator.state_dict(),
    )
    train(estimator, batches[6:])
    return {"halfway": halfway, "values": flat(model.parameters()), "state": estimator.state_dict()}


def padded_epochs(method):
    """The loop as users write it, at fixed parameters, where the estimate must become the full gradient."""
    model, dataset = DistributedDataParallel(network()), data()
    loader = indexed(DataLoader(dataset, 12, sampler=DistributedSampler(dataset)))
    estimator = method(model, logistic(model), loader)
    for epoch in range(2):
        loader.sampler.set_epoch(epoch)
        train(estimator, loader, lr=0)
    return estimate(model)


def uneven_shards(rank):
    """Rank 1 has no data for the pass, and never reaches a parameter that rank 0 uses."""
    module, dataset = network(), data()
    module[0].extra, module[0].spare = (nn.Parameter(torch.ones(()).double()) for _ in range(2))
    model = DistributedDataParallel(module, find_unused_parameters=True)
    loss_fn = lambda batch: logistic(model)(batch) + (0 if rank else 3 * module[0].extra)  # noqa: E731
    SVRG(model, loss_fn, [] if rank else DataLoader(dataset, 5)).backward(dataset[:2])
    return {name: parameter.grad for name, parameter in module.named_parameters()}


def batch_norm(rank):
    """Buffers after steps with passes of uneven length, beside those of plain DDP; then a plain step."""
    dataset = data()
    model, plain = (DistributedDataParallel(network(nn.BatchNorm1d(5))) for _ in range(2))
    svrg = SVRG(model, logistic(model), [dataset[:4]] * (1 + 2 * rank), period=2)
    for start in range(4):
        batch = dataset[start + 9 * rank : start + 9 * rank + 4]
        svrg.backward(batch)
        for reference in (plain, model) if start == 3 else (plain,):
            buffers = flat(model.buffers()), flat(plain.buffers())
            reference.zero_grad()
            logistic(reference)(batch).backward()
    return {"buffers": buffers, "plain gradients": (estimate(model), estimate(plain))}


def refusals(rank):
    model, dataset = DistributedDataParallel(network()), data()
    unshared = indexed(DataLoader(dataset, batch_sampler=FixedBatchSampler(dataset, 5)))
    calls = [
        lambda: SVRG(DistributedDataParallel(network(), static_graph=True), logistic(model), unshared),
        lambda: SAGA(model, logistic(model), DataLoader(dataset, 5, shuffle=True)),
        lambda: SAGA(model, logistic(model), unshared).backward(list(unshared)[rank]),
    ]
    messages = []
    for call in calls:
        try:
            call()
        except ValueError as error:
            messages.append(str(error))
    return messages


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    store, timeout = (folder / "store").as_uri(), datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=2, timeout=timeout)
    results = {kind: training(kind, rank) for kind in KINDS}
    results["padded"] = [padded_epochs(method) for method in (SVRG, SAGA)]
    results |= {case.__name__: case(rank) for case in (uneven_shards, batch_norm, refusals)}
    torch.save(results, folder / f"{rank}.pt")
    dist.barrier()
    gc.collect()  # free the DDP models first, or gloo can deadlock
    dist.destroy_process_group()
