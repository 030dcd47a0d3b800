import copy
import re
import sys

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.testing import assert_close
from torch.utils.data import TensorDataset
from torch.utils.flop_counter import FlopCounterMode

import torch_splitting as ts
from examples import fashion_data, filter_sparsity


class Residual(nn.Module):
    """Declared out of order, so that only the flow of data pairs each layer with its norm."""

    def __init__(self):
        super().__init__()
        self.stem, self.first, self.second = (nn.Conv2d(n, 4, 1) for n in (2, 4, 4))
        self.second_norm, self.first_norm = nn.BatchNorm2d(4), nn.BatchNorm2d(4)
        self.head = nn.Linear(4, 3)

    def forward(self, x):
        x = self.stem(x)
        x = x + self.second_norm(self.second(self.first_norm(self.first(x)).relu()))
        return self.head(x.mean((2, 3))).log_softmax(1)


def names(model, groups):
    lookup = {x: name for name, x in model.named_parameters()}
    return [" ".join(lookup[x] for x in group["params"]) for group in groups]


def kill(channel, *modules):
    for x in nn.ModuleList(modules).parameters():
        x.data[channel] = 0


def multiply_adds(model, x):
    with FlopCounterMode(display=False) as counter:
        model(x)
    return counter.get_total_flops() // 2


def test_only_weights_are_regularised():
    model = nn.Sequential(nn.Embedding(5, 4), nn.LayerNorm((2, 4)), *(nn.Linear(4, 4) for _ in range(2)))
    model.append(nn.Linear(4, 5, bias=False))
    model[4].weight = model[0].weight
    model[3].requires_grad_(False)
    groups = ts.SDR(ts.param_groups(model, lr=0.2), prox=ts.L1(1), weight_decay=0.1).param_groups
    assert names(model, groups) == ["0.weight 2.weight", "1.weight 1.bias 2.bias"]
    assert [(g["prox"], g["weight_decay"], g["lr"]) for g in groups] == [(ts.L1(1), 0.1, 0.2), (None, 0, 0.5)]
    for exclude in ("4", ["[04].w*"], model[0]):
        assert names(model, ts.param_groups(model, exclude=exclude))[:2] == ["2.weight", "0.weight"]


def test_channels_are_tied_by_the_flow_of_data():
    model = Residual()
    with pytest.warns(UserWarning, match="zero channels of second .* example_input"):
        groups = ts.channel_groups(model, ts.GroupLasso(1), exclude="stem")
    assert names(model, groups) == [
        "first.weight first.bias first_norm.weight first_norm.bias",
        "second.weight second.bias second_norm.weight second_norm.bias",
        "stem.weight head.weight",
        "stem.bias head.bias",
    ]


def test_mistakes_are_named():
    class Branching(nn.Linear):
        def forward(self, x):
            return x if x.sum() > 0 else -x

    with pytest.raises(ValueError, match="'haed' matches no parameter"):
        ts.param_groups(Residual(), exclude="haed")
    with pytest.raises(TypeError, match="got generator"):
        ts.param_groups(Residual().parameters())
    with pytest.raises(ValueError, match="no trainable weight"):
        ts.param_groups(nn.BatchNorm1d(3))
    with pytest.raises(ValueError, match="not initialised"):
        ts.sparsity_report(nn.LazyLinear(3))
    with pytest.raises(ValueError, match=r"cannot trace.*Tied"):
        ts.channel_groups(Branching(2, 2), ts.GroupLasso(1))
    with pytest.raises(ValueError, match="no trainable hidden"):
        ts.channel_groups(nn.Sequential(nn.Linear(2, 2)), ts.GroupLasso(1))


def test_dense_multiply_adds_agree_with_torch():
    twice = nn.Linear(9, 9)
    convolutions = nn.Conv2d(4, 6, 3, stride=2, groups=2), nn.ConvTranspose2d(6, 9, 3, stride=2, groups=3)
    model, x = nn.Sequential(*convolutions, twice, twice), torch.randn(2, 4, 9, 9)
    total = ts.sparsity_report(model, x).total
    assert total.multiply_adds == total.nonzero_multiply_adds == multiply_adds(model, x)
    assert total.parameters == total.remaining == sum(x.numel() for x in model.parameters())


def test_the_projections_of_attention_are_counted():
    block = nn.TransformerEncoderLayer(8, 2, dim_feedforward=16, batch_first=True)
    block.self_attn.in_proj_weight.data[:, 0] = 0
    total = ts.sparsity_report(block, torch.ones(1, 5, 8)).total
    assert total.multiply_adds == 5 * (4 * 8 * 8 + 2 * 8 * 16)
    assert total.nonzero_multiply_adds == total.multiply_adds - 5 * 24
    cross = nn.MultiheadAttention(8, 2, kdim=3, vdim=4)
    total = ts.sparsity_report(cross, (torch.ones(5, 8), torch.ones(7, 3), torch.ones(7, 4))).total
    assert total.multiply_adds == 2 * 5 * 8 * 8 + 7 * 8 * (3 + 4)


def test_a_channel_that_a_bias_or_a_skip_refills_is_not_dead():
    model, x = Residual(), torch.zeros(1, 2, 5, 5)

    def remaining():
        layers = ts.sparsity_report(model, x).layers
        return [layers[name].remaining_multiply_adds for name in ("first", "second", "head")]

    model.first_norm.bias.data.fill_(0.5)
    kill(0, model.first)
    assert remaining() == [4 * 4 * 25, 4 * 4 * 25, 12]
    kill(0, model.first_norm)
    assert remaining() == [3 * 4 * 25, 4 * 3 * 25, 12]
    kill(1, model.second, model.second_norm)
    assert remaining() == [3 * 4 * 25, 4 * 3 * 25, 12]
    kill(1, model.stem)
    assert remaining() == [3 * 3 * 25, 3 * 3 * 25, 9]


def test_a_zero_that_depends_on_integer_input_is_not_dead():
    model = nn.Sequential(nn.Embedding(9, 16), nn.ReLU(), nn.Linear(16, 2))
    assert ts.sparsity_report(model, torch.tensor([3])).total.remaining_multiply_adds == 32


def test_the_report_leaves_the_model_alone_even_when_it_fails():
    model = Residual()
    model.first_norm.eval()
    before = copy.deepcopy(model)
    ts.sparsity_report(model, torch.ones(1, 2, 3, 3))
    with pytest.raises(RuntimeError, match="channels"):
        ts.sparsity_report(model, torch.ones(1, 7, 3, 3))
    x = torch.randn(2, 2, 3, 3)
    assert torch.equal(model(x), before(x))
    assert_close(model.state_dict(), before.state_dict(), rtol=0, atol=0)


def test_masks_and_parametrizations_are_seen_through_and_printed():
    model = nn.Sequential(nn.Linear(10, 4), parametrizations.weight_norm(nn.Linear(4, 5)))
    prune.l1_unstructured(model[0], "weight", amount=0.25)
    report = ts.sparsity_report(model)
    assert report.total.multiply_adds is None
    assert str(report).splitlines() == [
        "| layer | parameters | nonzero | sparsity | live channels | remaining |",
        "| ----- | ---------: | ------: | -------: | ------------: | --------: |",
        "| 0     |         44 |      34 |   25.00% |           4/4 |        44 |",
        "| 1     |         25 |      25 |    0.00% |           5/5 |        25 |",
        "| total |         69 |      59 |   16.67% |           9/9 |        69 |",
    ]


@pytest.fixture
def images():
    return TensorDataset(torch.randn(200, 1, 28, 28), torch.randint(10, (200,)))


def test_dead_channels_can_be_cut_out_and_the_report_says_what_remains(images):
    model, x = filter_sparsity.vgg([4, 8, 8]), images.tensors[0][:8]
    filter_sparsity.train(model, images, sparsity=0.75, epochs=3)
    narrow = ts.compress.shrink(model, x)
    assert [narrow[index].out_channels for index in (0, 4, 8)] == [1, 2, 2]
    total = ts.sparsity_report(model, x).total
    assert total.remaining == sum(x.numel() for x in narrow.parameters())
    assert total.remaining_multiply_adds == multiply_adds(copy.deepcopy(narrow), x)
    for training in (False, True):
        assert_close(narrow.train(training)(x), model.train(training)(x))


def test_the_example_runs(images, monkeypatch, capsys):
    monkeypatch.setattr(fashion_data, "load", lambda folder: (images, images))
    monkeypatch.setattr(sys, "argv", ["filter_sparsity", "--epochs", "1", "--widths", "2", "2", "2"])
    filter_sparsity.main()
    found = re.findall(r"(\d+) parameters, test accuracy (\S+)%", capsys.readouterr().out)
    (before, accuracy), (after, accuracy_after) = found
    assert int(before) == sum(x.numel() for x in filter_sparsity.vgg([2, 2, 2]).parameters())
    assert (after, accuracy_after) == ("136", accuracy)
