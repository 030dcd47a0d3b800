"""A full pass covers the right samples once each, and the loop around it does not notice."""

import collections
import dataclasses
import itertools

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    IterableDataset,
    RandomSampler,
    SubsetRandomSampler,
    default_collate,
)

from tests.estimators.problems import data, epochs, estimate, gradient, logistic, network
from torch_splitting import SAGA, SPIDER, SVRG, FixedBatchSampler, RandomSizeBatchSampler, indexed

pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader will create")


class Stream(IterableDataset):
    def __init__(self, samples):
        self.samples = samples

    def __iter__(self):
        return iter(self.samples)


class Wrapped(DataLoader):
    def __iter__(self):
        return (batch[::-1] for batch in super().__iter__())


def seeded():
    return torch.Generator().manual_seed(5)


LOADERS = {
    "shuffled": lambda d: DataLoader(d, 5, shuffle=True),
    "own generator": lambda d: DataLoader(d, 5, shuffle=True, generator=seeded()),
    "drop_last": lambda d: DataLoader(d, 5, shuffle=True, drop_last=True),
    "workers": lambda d: DataLoader(d, 5, shuffle=True, num_workers=2),
    "persistent workers": lambda d: DataLoader(d, 5, shuffle=True, num_workers=2, persistent_workers=True),
    "replacement": lambda d: DataLoader(d, 5, sampler=RandomSampler(d, True, 12)),
    "random sizes": lambda d: DataLoader(d, batch_sampler=RandomSizeBatchSampler(d, 4)),
    "fixed": lambda d: DataLoader(d, batch_sampler=FixedBatchSampler(d, 5, replacement=True)),
    "other sampler": lambda d: DataLoader(
        d, 5, sampler=SubsetRandomSampler(range(23), seeded()), drop_last=True
    ),
    "listed indices": lambda d: DataLoader(d, batch_sampler=[[0], list(range(1, 20)), [20, 21, 22]]),
    "sliced": lambda d: DataLoader(d, None, sampler=BatchSampler(RandomSampler(d), 5, False)),
    "stream": lambda d: DataLoader(Stream([d[i] for i in range(23)]), 5),
    "subclass": lambda d: Wrapped(torch.utils.data.TensorDataset(*d.tensors[::-1]), 5, shuffle=True),
    "list": lambda d: list(DataLoader(d, 5)),
}


@pytest.mark.parametrize("name", LOADERS)
def test_a_pass_inside_the_loop_is_exact_and_leaves_the_loop_alone(name):
    model, dataset = network(), data()
    torch.manual_seed(0)
    expected, generator_state = epochs(LOADERS[name](dataset), 2), torch.get_rng_state()
    torch.manual_seed(0)
    loader, seen = LOADERS[name](dataset), []
    svrg = SVRG(model, logistic(model), loader, period=3)
    for _ in range(2):
        for batch in loader:
            svrg.backward(batch)
            seen.append(batch)
            assert_close(estimate(model), gradient(model, dataset.tensors), rtol=0, atol=1e-15)
    assert_close(seen, expected, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), generator_state)


def test_a_pass_keeps_to_the_samplers_subset():
    model, dataset = network(), data()
    loader = DataLoader(dataset, 4, sampler=SubsetRandomSampler(range(10)))
    SVRG(model, logistic(model), loader).backward(dataset[:4])
    assert_close(estimate(model), gradient(model, dataset[:10]))


def test_batch_norm_never_gets_the_lone_sample_that_drop_last_drops():
    model, dataset = network(nn.BatchNorm1d(5)), data(21)
    svrg = SVRG(model, logistic(model), DataLoader(dataset, 5, shuffle=True, drop_last=True))
    svrg.backward(dataset[:5])
    assert svrg.gradient_evaluations == 21


def test_spider_reads_an_endless_stream():
    model, dataset = network(), data()
    loader = DataLoader(Stream(itertools.repeat(dataset[0])), 5)
    spider = SPIDER(model, logistic(model), loader, anchor_size=20)
    spider.backward(dataset[:5])
    assert spider.gradient_evaluations == 20
    assert_close(estimate(model), gradient(model, dataset[:1]))


Pair = collections.namedtuple("Pair", "x y")


@dataclasses.dataclass(frozen=True)
class Record:
    x: torch.Tensor
    y: torch.Tensor


SHAPES = {
    "tensor": (lambda x, y: torch.column_stack([x, y]), lambda b: (b[:, :4], b[:, 4])),
    "tuple": (lambda x, y: (x, y), lambda b: b),
    "named tuple": (Pair, lambda b: (b.x, b.y)),
    "dataclass": (Record, lambda b: (b.x, b.y)),
    "mapping": (lambda x, y: collections.UserDict(x=x, y=y), lambda b: (b["x"], b["y"])),
    "nested dict": (
        lambda x, y: {"name": "a", "scale": torch.tensor(1.0), "in": [{"x": x}], "y": y},
        lambda b: (b["in"][0]["x"] * b["scale"], b["y"]),
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("method", [SVRG, SAGA])
def test_batches_of_any_shape(method, shape):
    (pack, unpack), model, dataset = SHAPES[shape], network(), data()
    loader = indexed(
        DataLoader(dataset, 5, shuffle=True, collate_fn=lambda items: pack(*default_collate(items)))
    )
    estimator = method(model, lambda batch: logistic(model)(unpack(batch)), loader)
    for batch in epochs(loader, 2):
        estimator.backward(batch)
    assert_close(estimate(model), gradient(model, dataset.tensors))


def test_size_fn_settles_a_batch_whose_tensors_disagree():
    model, dataset = network(), data()
    batches = [(x.T, y) for x, y in DataLoader(dataset, 5)]
    loss_fn = lambda batch: logistic(model)((batch[0].T, batch[1]))  # noqa: E731
    with pytest.raises(ValueError, match=r"first dimensions \[4, 5\]. Pass size_fn"):
        SVRG(model, loss_fn, batches).backward(batches[0])
    SVRG(model, loss_fn, batches, size_fn=lambda batch: len(batch[1])).backward(batches[0])
    assert_close(estimate(model), gradient(model, dataset.tensors))


@pytest.mark.parametrize("name", [name for name in LOADERS if name not in ("stream", "subclass", "list")])
def test_indexed_gives_the_same_batches_with_their_indices(name):
    dataset = data()
    torch.manual_seed(0)
    plain = list(LOADERS[name](dataset))
    torch.manual_seed(0)
    for (indices, batch), expected in zip(indexed(LOADERS[name](dataset)), plain, strict=True):
        assert_close(batch, expected)
        assert_close(batch, dataset[indices])


@pytest.mark.parametrize("whole_batches", ["list", "loader", "index_fn"])
def test_ready_made_batches_get_one_row_each(whole_batches):
    model, dataset = network(), data()
    batches = [(*batch, torch.tensor(i)) for i, batch in enumerate(DataLoader(dataset, 5))]
    loader = DataLoader(batches, None, shuffle=True) if whole_batches == "loader" else batches
    own = whole_batches == "index_fn"
    saga = SAGA(model, logistic(model), loader, index_fn=(lambda batch: batch[2]) if own else None)
    for batch in epochs(loader if own else indexed(loader), 2):
        saga.backward(batch)
    assert saga.table_bytes == 5 * 31 * 8
    assert_close(estimate(model), gradient(model, dataset.tensors))


def test_random_sizes_are_uniform_and_hold_distinct_uniform_samples():
    batches = list(RandomSizeBatchSampler(5, 3000))
    assert all(len(set(batch)) == len(batch) for batch in batches)
    assert collections.Counter(map(len, batches)) == pytest.approx(dict.fromkeys(range(1, 6), 600), rel=0.12)
    assert collections.Counter(itertools.chain(*batches)) == pytest.approx(
        dict.fromkeys(range(5), 1800), rel=0.06
    )


@pytest.mark.parametrize("sampler", [RandomSizeBatchSampler, FixedBatchSampler])
def test_samplers_change_each_epoch_resume_and_spare_the_global_generator(sampler):
    state, original, resumed = torch.get_rng_state(), sampler(50, 6), sampler(50, 6)
    first, second = list(original), list(original)
    resumed.set_epoch(1)
    assert first != second == list(resumed)
    assert first != list(sampler(50, 6, seed=1))
    assert len(first) == len(original)
    assert torch.equal(state, torch.get_rng_state())


def test_processes_share_each_fixed_batch():
    shares = [FixedBatchSampler(23, 3, num_replicas=2, rank=rank) for rank in range(2)]
    whole = [sorted(batch) for batch in FixedBatchSampler(23, 6)]
    assert [sorted(first + second) for first, second in zip(*shares, strict=True)] == whole
    assert sorted(itertools.chain(*whole)) == list(range(23))
