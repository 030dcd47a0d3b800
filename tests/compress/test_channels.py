"""What `channel_groups` ties, judged by what `shrink` then delivers."""

import copy
import io
import warnings

import pytest
import torch
from torch import nn
from torch.nn import Conv2d, Linear
from torch.nn import functional as F
from torch.testing import assert_close

import torch_splitting as ts
from tests.compress.models import Wired, train, with_dead_channels
from torch_splitting import compress


def chain(*between, width=8, last=8):
    return nn.Sequential(Linear(6, width), *between, Linear(last, 3))


def images(*between, width=8, last=8):
    return nn.Sequential(Conv2d(3, width, 1), *between, Conv2d(last, 2, 1))


def example(model):
    return (
        torch.randn(5, 3, 4, 4) if any(isinstance(m, Conv2d) for m in model.modules()) else torch.randn(5, 6)
    )


def widths(model):
    return [len(m.weight) for m in model.modules() if isinstance(m, Linear | Conv2d)][:-1]


def two(function, a=8, b=8, last=8, **more):
    return Wired(
        lambda m, x: m.head(function(m, m.a(x), m.b(x))),
        a=Linear(6, a),
        b=Linear(6, b),
        **more,
        head=Linear(last, 3),
    )


def one(function, last=8, **more):
    return Wired(lambda m, x: m.head(function(m, m.a(x))), a=Linear(6, 8), **more, head=Linear(last, 3))


def excited():
    def forward(m, x):
        x = m.a(x)
        return m.head(x * m.c(m.b(x.mean((2, 3), keepdim=True)).relu()).sigmoid())

    return Wired(forward, a=Conv2d(3, 8, 1), b=Conv2d(8, 4, 1), c=Conv2d(4, 8, 1), head=Conv2d(8, 2, 1))


CUT = {
    "a sum": (lambda: two(lambda m, a, b: a + b), [4, 4]),
    "a sum in place": (lambda: two(lambda m, a, b: a.add_(b).relu_()), [4, 4]),
    "a gate": (lambda: two(lambda m, a, b: a.sigmoid() * b), [4, 4]),
    "a concatenation": (lambda: two(lambda m, a, b: torch.cat([a, b], 1), b=4, last=12), [4, 2]),
    "a norm after one": (
        lambda: two(lambda m, *ab: m.n(torch.cat(ab, 1)), last=16, n=nn.BatchNorm1d(16)),
        [4, 4],
    ),
    "a sum with one": (lambda: two(lambda m, a, b: a + torch.cat([b, b], 1), b=4), [4, 2]),
    "the input beside": (
        lambda: Wired(lambda m, x: m.b(torch.cat([x, m.a(x)], 1)), a=Linear(6, 8), b=Linear(14, 3)),
        [4],
    ),
    "a chunk": (lambda: one(lambda m, x: torch.mul(*x.chunk(2, 1)), last=4), [4]),
    "halves that part": (
        lambda: one(lambda m, x: torch.cat([(h := x.chunk(2, 1))[0], m.b(h[1])], 1), b=Linear(4, 4)),
        [4, 2],
    ),
    "GLU": (lambda: chain(nn.GLU(), last=4), [4]),
    "a late BatchNorm": (lambda: chain(nn.ReLU(), nn.Dropout(), nn.BatchNorm1d(8)), [4]),
    "PReLU": (lambda: chain(nn.PReLU(8)), [4]),
    "a scale": (lambda: one(lambda m, x: x * m.scale, scale=nn.Parameter(torch.rand(8))), [4]),
    "a mask": (lambda: one(lambda m, x: torch.where(x > 0, x, 0.1 * x).masked_fill(x > 9, 0)), [4]),
    "a layer that runs twice": (lambda: chain(twice := Linear(8, 8), nn.Tanh(), twice), [4, 4]),
    "flattening": (lambda: nn.Sequential(Conv2d(3, 8, 1), nn.MaxPool2d(2), nn.Flatten(), Linear(32, 3)), [4]),
    "depthwise": (lambda: images(nn.Sigmoid(), Conv2d(8, 16, 3, groups=8), last=16), [4, 8]),
    "few groups": (lambda: images(Conv2d(8, 12, 1, groups=2), last=12), [4, 6]),
    "many groups": (lambda: images(Conv2d(8, 12, 1, groups=4), last=12), [4, 6]),
    "GroupNorm": (lambda: images(nn.GroupNorm(4, 8)), [4]),
    "bare GroupNorm": (lambda: images(nn.GroupNorm(2, 8, affine=False)), [4]),
    "InstanceNorm": (
        lambda: images(nn.InstanceNorm2d(8), nn.ReflectionPad2d(1), nn.Upsample(scale_factor=2)),
        [4],
    ),
    "a pixel shuffle": (lambda: images(nn.PixelShuffle(2), last=2), [4]),
    "squeeze and excitation": (excited, [4, 2, 4]),
}


@pytest.mark.parametrize("case", CUT)
@pytest.mark.filterwarnings("error")
def test_half_of_what_is_coupled_is_cut_and_the_report_foretells_it(case):
    model = CUT[case][0]()
    small = compress.shrink(with_dead_channels(model, x := example(model)), x)
    assert widths(small) == CUT[case][1]
    assert_close(small(other := example(model)), model(other), rtol=1e-5, atol=1e-5)
    before, after = (ts.sparsity_report(m, x).total for m in (model, small))
    assert (before.remaining, before.remaining_multiply_adds) == (after.parameters, after.multiply_adds)
    small.train()(x).sum().backward()


WHOLE = {
    r"width under 1 \(LayerNorm\)": lambda: chain(nn.LayerNorm(8)),
    r"width under 1 \(RMSNorm\)": lambda: chain(nn.RMSNorm(8)),
    r"not be zero at 2 \(Linear\), after 1 \(Sigmoid\)": lambda: chain(nn.Sigmoid()),
    r"after 1 \(BatchNorm1d\)": lambda: chain(nn.BatchNorm1d(8, affine=False)),
    "after add in the model's forward": lambda: one(lambda m, x: x + 1),
    r"mixed by 1 \(Softmax\)": lambda: chain(nn.Softmax(1)),
    r"1\.\w+, which is frozen": lambda: chain(nn.BatchNorm1d(8).requires_grad_(False)),
    "cumsum in the model's forward, which cannot be followed": lambda: one(lambda m, x: x.cumsum(1)),
    "fixed width in add": lambda: one(lambda m, x: x + torch.ones(8)),
    "code depends on: after a trial cut, the model's forward raised": lambda: one(lambda m, x: x.view(5, 8)),
    "code depends on: after a trial cut, the output of head differs": lambda: one(
        lambda m, x: x / x.shape[1]
    ),
    "a: it has a width that the model's code depends on": lambda: one(lambda m, x: x[:, :3], last=3),
    "whose weight is computed": lambda: nn.Sequential(
        Linear(6, 8), nn.utils.parametrizations.weight_norm(Linear(8, 3))
    ),
    "uses in another way": lambda: one(lambda m, x: x * m.a.weight.norm()),
    "feeds no other layer": lambda: Wired(lambda m, x: (m.a(x), m.b(x))[1], a=Linear(6, 8), b=Linear(6, 3)),
}


@pytest.mark.parametrize("reason", WHOLE)
def test_what_cannot_be_cut_is_named_with_the_reason(reason):
    with pytest.raises(ValueError, match=f"(?s)no channels that can be cut.*{reason}"):
        ts.channel_groups(WHOLE[reason](), ts.GroupLasso(1), example_input=torch.randn(5, 6))


def test_one_set_that_cannot_be_cut_leaves_the_others_free():
    model, x = (
        chain(nn.LayerNorm(8), Linear(8, 8), nn.ReLU(), Linear(8, 8), nn.Unflatten(1, (8, 1)), nn.Flatten()),
        torch.randn(5, 6),
    )
    with pytest.warns(
        UserWarning, match="(?s)0: it has its width under 1.*4: it has a width that the model's code"
    ):
        train(model, x, ts.SDR(ts.channel_groups(model, ts.GroupTopK(3), example_input=x), 0.01))
    assert widths(compress.shrink(model, x)) == [8, 3, 8]
    report = ts.sparsity_report(model, x)
    assert list(report.whole) == ["0", "4", "7"]
    assert "- 7: it makes the model's output." in str(report)


@pytest.mark.parametrize(
    ("between", "message"),
    [
        ([nn.LayerNorm(8)], "zero channels of 0 are filled again"),
        ([nn.ReLU(), nn.BatchNorm1d(8)], "zero channels of 0 are filled again"),
        ([nn.BatchNorm1d(8), nn.Sigmoid()], "zero channels of 0 are filled again"),
        ([nn.BatchNorm1d(8).requires_grad_(False), Linear(8, 8)], "no channel of 0 will die"),
        ([nn.BatchNorm1d(8), nn.ReLU()], None),
    ],
)
def test_without_an_example_the_released_groups_warn_of_channels_that_stay_alive(between, message):
    with warnings.catch_warnings(record=True, action="always") as caught:
        ts.channel_groups(chain(*between), ts.GroupTopK(4))
    assert [message in str(warning.message) for warning in caught] == [True] * bool(message)


@pytest.mark.parametrize(
    ("sparsity", "expected"), [(0.3, [24, 16, 5]), (0.6, [16, 8, 5]), (0.99, [8, 8, 5]), (0, [36, 20, 5])]
)
@pytest.mark.filterwarnings("ignore:the model has no dead channel")
def test_widths_are_rounded_to_a_multiple_and_none_is_empty(sparsity, expected):
    model = chain(nn.Tanh(), Linear(36, 20), nn.Tanh(), Linear(20, 5), nn.Tanh(), width=36, last=5)
    assert (
        widths(compress.shrink(with_dead_channels(model, x := example(model), sparsity, multiple=8), x))
        == expected
    )


def test_one_budget_can_be_shared_and_a_penalty_can_choose_the_widths():
    x = torch.randn(64, 6)
    model = chain(nn.Tanh(), Linear(8, 8), nn.Tanh())
    model[0].weight.data *= 10
    prox = ts.GroupTopK(sparsity=0.5, scope="group")
    train(model, x, ts.SDR(ts.channel_groups(model, prox, example_input=x), 0.01))
    assert widths(compress.shrink(model, x)) == [8, 1]  # the second set keeps one, though it lost the ranking
    for method in (ts.SDR, ts.AdamSDR):
        model = CUT["a sum"][0]()
        train(model, x, method(ts.channel_groups(model, ts.GroupLasso(0.2), example_input=x), lr=0.05), 200)
        assert max(widths(compress.shrink(model, x))) < 4


def test_a_dying_unit_whose_squares_underflow_is_zeroed_all_the_same():
    prox = ts.Coupled(ts.GroupTopK(1), [torch.tensor([0, 1, -1])], [0], [2])
    assert prox.prox(torch.tensor([1, 1e-30, 1e-30]), 1.0).tolist() == [1, 0, torch.tensor(1e-30).item()]


def test_excluded_layers_keep_their_channels_and_so_do_those_coupled_to_them():
    model, x = nn.Sequential(Linear(6, 6), CUT["a sum"][0]()), torch.randn(5, 6)
    assert widths(compress.shrink(with_dead_channels(model, x, exclude="1.b"), x)) == [3, 8, 8]


def test_a_head_that_runs_only_in_training_is_cut_too():
    model = one(lambda m, x: x * m.aux(x).sum() if m.training else x, aux=Linear(8, 2))
    with warnings.catch_warnings(action="ignore"):
        small = compress.shrink(with_dead_channels(model, x := example(model)), x)
    assert small.aux.in_features == 4
    assert_close(small.train()(x), model.train()(x))


def test_a_checkpoint_resumes_channel_training_to_the_bit():
    def start():
        torch.manual_seed(0)
        model = CUT["a norm after one"][0]()
        return model, ts.sparse_optimizer(model, 0.5, 10, pattern="channels", example_input=x, multiple=2)

    x, file = torch.randn(5, 6), io.BytesIO()
    (model, optimizer), (resumed, fresh) = start(), start()
    train(model, x, optimizer)
    torch.save([model.state_dict(), optimizer.state_dict()], file)
    for part, state in zip((resumed, fresh), torch.load(io.BytesIO(file.getvalue())), strict=True):
        part.load_state_dict(state)
    train(model, x, optimizer, 7), train(resumed, x, fresh, 7)
    assert_close(resumed.state_dict(), model.state_dict(), rtol=0, atol=0)


def test_tracing_leaves_the_model_and_the_random_state_alone():
    model, x = CUT["a late BatchNorm"][0](), torch.randn(5, 6)
    before, state = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    ts.channel_groups(model, ts.GroupLasso(1), example_input=x)
    assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert model.training
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, x: ts.sparse_optimizer(m, 0.5, 9, pattern="channels"), "needs an example_input"),
        (lambda m, x: ts.sparse_optimizer(m, 0.5, 9, multiple=8), 'needs pattern="channels"'),
        (lambda m, x: ts.channel_groups(m, ts.GroupTopK(2), multiple=8), "needs an example_input"),
        (lambda m, x: ts.channel_groups(m, ts.GroupLasso(1), example_input=x, multiple=8), "only GroupTopK"),
        (
            lambda m, x: ts.channel_groups(m, ts.SparseGroupLasso(1, 1), example_input=x),
            "take GroupTopK, Group",
        ),
        (lambda m, x: ts.channel_groups(m, ts.GroupTopK(2, dim=1), example_input=x), "take GroupTopK, Group"),
        (lambda m, x: ts.Coupled(ts.L1(1), [torch.tensor([2])], [0], [2]), "between -1 and 1"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(chain(), torch.randn(5, 6))


def test_a_model_that_returns_no_tensor_is_refused():
    with pytest.raises(TypeError, match="must return tensors, got float"):
        compress.shrink(Wired(lambda m, x: F.relu(m.a(x)).sum().item(), a=Linear(6, 2)), torch.randn(1, 6))
