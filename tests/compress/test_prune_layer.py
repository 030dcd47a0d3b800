"""One layer at a time: against enumeration, least squares and torch's own convolutions."""

import copy
import itertools

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from transformers.pytorch_utils import Conv1D

import torch_splitting as ts
from torch_splitting import compress
from torch_splitting._model.products import Finder, Watcher
from torch_splitting.compress._fitting import admm, regression
from torch_splitting.compress._fitting.calibration import Padding


def correlated(rows, columns, mixing):
    return (
        torch.randn(rows, columns) @ (torch.eye(columns) + mixing * torch.randn(columns, columns)) + 1
    ).double()


def least_squares(x, y, support):
    """Return the weights, the bias and the squared error of the best fit of one output on some columns."""
    design = torch.cat([x[:, list(support)], torch.ones_like(x[:, :1])], 1)
    solution = torch.linalg.lstsq(design, y[:, None]).solution[:, 0]
    return solution[:-1], solution[-1], float((design @ solution - y).square().sum())


# Choosing a support is NP-hard, so no bound can be derived. These guard the search. With mild correlation it
# has to find the best support in most cases. Near singularity it has local minima, and must not get worse.
@pytest.mark.parametrize("prox", [ts.TopK(8), ts.NMSparsity(2, 4)], ids=repr)
@pytest.mark.parametrize(
    ("mixing", "median", "mean"),
    [(0.2, 1.001, 1.02), (0.6, 1.15, 1.2)],
    ids=["correlated", "nearly singular"],
)
def test_the_error_is_close_to_the_best_supports_and_the_refit_is_least_squares(prox, mixing, median, mean):
    ratios = []
    for _ in range(12):
        layer, x = nn.Linear(8, 2).double().requires_grad_(False), correlated(400, 8, mixing)
        y, supports = layer(x), [s for k in range(9) for s in itertools.combinations(range(8), k)]
        if isinstance(prox, ts.NMSparsity):
            supports = [s for s in supports if len(s) == 4 and sum(j < 4 for j in s) == 2]
        errors = [{} for _ in range(2)]
        for row, support in itertools.product(range(2), supports):
            error = least_squares(x, y[:, row], support)[2]
            errors[row][len(support)] = min(error, errors[row].get(len(support), error))
        best = min(errors[0][k] + errors[1][8 - k] for k in errors[0])

        report = compress.prune(layer, x.split(100), prox)
        assert prox.contains(layer.weight)
        assert layer.weight.count_nonzero() == 8
        for row in range(2):
            weights, bias, _ = least_squares(
                x, y[:, row], support := layer.weight[row].nonzero()[:, 0].tolist()
            )
            assert_close((layer.weight[row, support], layer.bias[row]), (weights, bias), rtol=0, atol=5e-3)
        assert report.layers[""].error == pytest.approx(float((layer(x) - y).norm() / (y - y.mean(0)).norm()))
        ratios.append(float((layer(x) - y).square().sum() / best) ** 0.5)
    assert min(ratios) > 1 - 1e-9
    assert torch.tensor(ratios).median() < median
    assert sum(ratios) / len(ratios) < mean


@pytest.mark.parametrize("prox", [ts.TopK(sparsity=0.7), ts.NMSparsity(2, 4)], ids=repr)
@torch.no_grad()
def test_the_refit_of_a_real_sized_layer_is_close_to_least_squares(prox):
    layer, x = nn.Linear(384, 384), correlated(4096, 384, 0.03)
    assert layer.weight.numel() * 384**2 > admm.NARROW
    y = layer.double()(x)
    compress.prune(layer.float(), x.float().split(1024), prox)
    rows = range(0, 384, 32)
    best = sum(least_squares(x, y[:, row], layer.weight[row].nonzero()[:, 0].tolist())[2] for row in rows)
    found = float((layer.double()(x) - y)[:, rows].square().sum())
    assert best <= found < 1.01 * best  # a hundredth of the squared error is far below what a support decides


def test_conjugate_gradients_end_at_the_least_squares_of_each_rows_support():
    x, dense = correlated(300, 40, 0.1), torch.randn(6, 40).double()
    start = ts.TopK(sparsity=0.6).project(dense)
    found = admm.refitted((x.T @ x)[None], (dense @ x.T @ x)[None], start[None], steps=500)[0]
    for row, support in enumerate(start != 0):
        expected = torch.linalg.lstsq(x[:, support], x @ dense[row, :, None]).solution[:, 0]
        assert_close(found[row, support], expected, rtol=0, atol=1e-3)
        assert not found[row, ~support].any()


LAYERS = {
    "Conv1D": (lambda: Conv1D(6, 8), (5, 7, 8)),
    "1-D, circular": (lambda: nn.Conv1d(4, 6, 3, 2, 2, padding_mode="circular"), (5, 4, 20)),
    "2-D, grouped": (lambda: nn.Conv2d(8, 6, (3, 2), (1, 2), 1, (2, 1), groups=2), (5, 8, 9, 8)),
    "2-D, same, unbatched": (lambda: nn.Conv2d(4, 6, 2, padding="same", bias=False), (4, 9, 8)),
    "depthwise": (lambda: nn.Conv2d(4, 8, 3, groups=4), (5, 4, 9, 8)),
    "3-D": (lambda: nn.Conv3d(4, 6, 2, padding=1, padding_mode="reflect"), (2, 4, 4, 5, 3)),
    "transposed": (lambda: nn.ConvTranspose2d(8, 6, 3, 2, 1, 1, groups=2), (5, 8, 4, 5)),
}


def product_of(layer, x):
    class Catcher(Watcher):
        def on_product(self, product):
            self.caught = product, product.compute()
            return self.caught[1]

    with Catcher(Finder(layer)) as catcher:
        layer(x)
    return catcher.caught


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.filterwarnings("ignore:Using padding")
@torch.no_grad()
def test_every_kind_of_layer_is_its_regression_and_beats_magnitude(kind, monkeypatch):
    monkeypatch.setattr(regression, "_ELEMENTS_AT_ONCE", 500)
    monkeypatch.setattr(regression, "_STRIP", 5)
    dense, x = LAYERS[kind][0](), torch.randn(LAYERS[kind][1]).cumsum(-1)
    product, outputs = product_of(dense, x)
    matrix, y = product.by_group(dense.weight).flatten(2), dense(x)
    bias = 0 if dense.bias is None else dense.bias.view(len(matrix), 1, -1)
    pieces = list(regression.rows(product, outputs, Padding(), x.device))
    assert sum(rows.numel() for _, rows in pieces) == y.numel()
    for inputs, rows in pieces:
        assert_close(inputs @ matrix.mT + bias, rows)

    for prox in [ts.TopK(sparsity=0.5)] + [
        ts.NMSparsity(2, 4, dim=int(kind not in ("Conv1D", "transposed")))
    ] * (kind != "depthwise"):
        ours, plain = copy.deepcopy(dense), copy.deepcopy(dense)
        compress.prune(ours, [x], prox if isinstance(prox, ts.TopK) else ts.NMSparsity(2, 4))
        plain.weight.copy_(prox.project(plain.weight))
        assert prox.contains(ours.weight)
        assert ours.weight.count_nonzero() == ours.weight.numel() / 2
        # A layer that is wrongly unfolded, or not refitted, gains nothing on magnitude.
        assert (ours(x) - y).norm() < 0.9 * (plain(x) - y).norm()


@pytest.mark.parametrize(
    "inputs", ["dead columns", "all dead", "constant", "one sample", "three samples", "huge", "tiny"]
)
@pytest.mark.filterwarnings("ignore:fewer samples")
def test_awkward_inputs_give_a_sound_layer(inputs):
    x = torch.randn(50, 12)
    x = {"dead columns": x * (torch.arange(12) < 6), "all dead": 0 * x, "constant": 0 * x + 7}.get(inputs, x)
    x = {"one sample": x[:1], "three samples": x[:3], "huge": 1e12 * x, "tiny": 1e-12 * x}.get(inputs, x)
    layer = nn.Linear(12, 5).requires_grad_(False)
    y, largest = layer(x), layer.weight.abs().max()
    compress.prune(layer, [x], ts.TopK(sparsity=0.5))
    assert layer.weight.count_nonzero() == 30
    assert layer.weight.abs().max() < 3 * largest
    assert (layer(x) - y).norm() <= (0.5 if inputs == "huge" else 0.05) * y.norm()


@torch.no_grad()
def test_a_narrow_layer_with_very_many_samples_and_equal_inputs_is_fitted():
    layer, x = nn.Conv1d(16, 16, 3, groups=16), torch.randn(100_000, 16, 1).expand(-1, -1, 3)
    y = layer(x)
    compress.prune(layer, [x], ts.TopK(sparsity=0.5))
    assert layer.weight.abs().max() < 2  # each was at most 1/√3, and one may stand for three
    assert (layer(x) - y).norm() < 0.01 * y.norm()
