"""Each estimator against its paper's equations, written plainly."""

import copy
import itertools
import statistics

import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader, RandomSampler

from tests.estimators.problems import build, data, epochs, estimate, gradient, logistic, network, train
from torch_splitting import SAG, SAGA, SARAH, SCSG, SPIDER, SVRG, FixedBatchSampler, indexed


@pytest.mark.parametrize("period", [None, 1, 3])
@pytest.mark.parametrize("method", [SVRG, SARAH, SPIDER])
def test_anchored_estimates_and_counts(method, period):
    model, dataset = network(), data()
    loader = DataLoader(dataset, 5, shuffle=True)
    estimator = method(model, logistic(model), loader, period=period)
    optimizer, evaluations = torch.optim.SGD(model.parameters(), lr=0.5), 0
    for step, batch in enumerate(epochs(loader, 3)):
        if step % (period or len(loader)) == 0:
            anchor, known = copy.deepcopy(model), gradient(model, dataset.tensors)
            expected, evaluations = known, evaluations + 23
        else:
            expected = gradient(model, batch) - gradient(anchor, batch) + known
            evaluations += 2 * len(batch[0])
        if method is not SVRG:
            anchor, known = copy.deepcopy(model), expected
        loss = estimator.backward(batch)
        assert_close(estimate(model), expected, rtol=0, atol=1e-14)
        assert loss == logistic(model)(batch)
        assert not loss.requires_grad
        assert (estimator.steps, estimator.gradient_evaluations) == (step + 1, evaluations)
        optimizer.step()


LOADERS = {
    "shuffled": lambda dataset: DataLoader(dataset, 5, shuffle=True),
    "with replacement": lambda dataset: DataLoader(dataset, 9, sampler=RandomSampler(dataset, True)),
    "in order": lambda dataset: DataLoader(dataset, 5),
    "fixed": lambda dataset: DataLoader(dataset, batch_sampler=FixedBatchSampler(dataset, 5)),
}


@pytest.mark.parametrize("vectorize", [True, False])
@pytest.mark.parametrize("sampling", LOADERS)
@pytest.mark.parametrize("method", [SAGA, SAG])
def test_table_estimates_and_counts(method, sampling, vectorize):
    model, dataset = network(), data()
    loader = LOADERS[sampling](dataset)
    estimator = method(model, logistic(model), loader, vectorize=vectorize)
    assert estimator.table_bytes == (5 if sampling in ("in order", "fixed") else 23) * 31 * 8
    optimizer, table, evaluations = torch.optim.SGD(model.parameters(), lr=0.5), {}, 0
    for batch in epochs(indexed(loader), 3):
        fresh = {i: gradient(model, dataset[i : i + 1]) for i in batch.indices.tolist()}
        mean = sum(table.values()) / max(len(table), 1)
        saga = sum(fresh[i] - table.get(i, mean) for i in fresh) / len(fresh) + mean
        table |= fresh
        evaluations += len(batch.indices)
        assert_close(estimator.backward(batch), logistic(model)(batch.batch))
        expected = saga if method is SAGA else sum(table.values()) / len(table)
        assert_close(estimate(model), expected, rtol=0, atol=1e-14)
        assert estimator.gradient_evaluations == evaluations
        optimizer.step()


@pytest.mark.parametrize("kind", ["svrg", "saga"])
def test_the_mean_over_all_batches_is_the_full_gradient(kind):
    model, dataset = network(), data(6)
    estimator, loader = build(kind, model, dataset, **({"period": 99} if kind == "svrg" else {}))
    train(estimator, epochs(loader, 2))
    state, estimates = estimator.state_dict(), []
    pairs = list(itertools.combinations(range(6), 2))
    for batch in indexed(DataLoader(dataset, batch_sampler=pairs)):
        estimator.load_state_dict(state)
        estimator.backward(batch)
        estimates.append(estimate(model))
    assert_close(sum(estimates) / len(pairs), gradient(model, dataset.tensors))


@pytest.mark.parametrize("method", [SCSG, SPIDER])
def test_a_sampled_anchor_is_the_gradient_of_a_fresh_subset(method):
    model, dataset, seen = network(), data(), []

    def loss_fn(indices):
        seen.append(indices)
        return logistic(model)(dataset[indices])

    estimator = method(model, loss_fn, DataLoader(torch.arange(23), 5), anchor_size=12)
    subsets = set()
    for _ in range(3):
        estimator.reset()
        seen.clear()
        estimator.backward(torch.arange(5))
        subset = torch.cat(seen[:-1])
        assert len(subset) == len(subset.unique()) == 12
        assert_close(estimate(model), gradient(model, dataset[subset]))
        subsets.add(frozenset(subset.tolist()))
    assert len(subsets) == 3


def costs(estimator, batch, steps):
    counts = [0]
    for _ in range(steps):
        estimator.backward(batch)
        counts.append(estimator.gradient_evaluations)
    return [after - before for before, after in itertools.pairwise(counts)]


def test_scsg_grows_its_subset_to_the_whole_data_set():
    model, dataset = network(), data()
    scsg = SCSG(model, logistic(model), DataLoader(dataset, 5), anchor_size=3, growth=2, period=2)
    assert [cost for cost in costs(scsg, dataset[:1], 30) if cost != 2][:5] == [3, 6, 12, 23, 23]


def test_scsg_keeps_an_anchor_for_a_geometric_number_of_steps():
    model = torch.nn.Linear(1, 1)
    scsg = SCSG(model, lambda batch: model(batch).mean(), [torch.ones(3, 1)], period=4)
    starts = [step for step, cost in enumerate(costs(scsg, torch.ones(1, 1), 1200)) if cost == 3]
    lengths = [after - before for before, after in itertools.pairwise(starts)]
    mean = statistics.mean(lengths)
    assert mean == pytest.approx(4.5, rel=0.15)
    assert lengths.count(1) / len(lengths) == pytest.approx(1 / mean, rel=0.25)


def test_spider_bounds_the_step_but_not_the_recursion():
    model, dataset = network(), data()
    loader = DataLoader(dataset, 5)
    sarah, spider = (
        SARAH(model, logistic(model), loader),
        SPIDER(model, logistic(model), loader, max_norm=0.01),
    )
    for batch in loader:
        sarah.backward(batch)
        direction = estimate(model)
        train(spider, [batch], lr=5)
        assert_close(estimate(model), 0.01 * direction / direction.norm())
