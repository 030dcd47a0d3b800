"""Every tool finds a product by what torch computes, whatever the class of its module."""

import pytest
import torch
import transformers
from torch import nn
from torch.testing import assert_close

import torch_splitting as ts
from benchmarks.compress.architectures import TOKENS, outputs
from tests.compress.models import HALF, Wired, pruned, with_dead_channels
from torch_splitting import compress

pytestmark = pytest.mark.filterwarnings("ignore:fewer samples", "ignore:some layers cannot")

SPELLINGS = {
    "x @ W.T": lambda m, x: x @ m.weight.T + m.bias,
    "through a cast": lambda m, x: nn.functional.linear(x, m.weight.to(x.dtype), m.bias),
    "addmm": lambda m, x: torch.addmm(m.bias, x, m.weight.t()),
    "keywords": lambda m, x: nn.functional.linear(input=x, weight=m.weight, bias=m.bias),
    "transposed twice": lambda m, x: torch.matmul(x, m.weight.mT.mT.permute(1, 0)) + m.bias,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_linear_map_is_pruned_alike_however_it_is_spelled(spelling):
    layer, x = nn.Linear(8, 6), torch.randn(100, 8).cumsum(1) + 1
    found = pruned(Wired(SPELLINGS[spelling], weight=layer.weight, bias=layer.bias), [x])
    assert_close(found.state_dict(), pruned(layer, [x]).state_dict(), rtol=0, atol=1e-4)


class SelfPadding(nn.Conv2d):
    def forward(self, x):
        return nn.functional.conv2d(nn.functional.pad(x, (0, 1, 0, 1)), self.weight, self.bias, self.stride)


def test_a_convolution_that_pads_for_itself_is_pruned_as_one_after_a_padding():
    own, x = SelfPadding(3, 4, 3, 2), torch.randn(20, 3, 8, 8)
    plain = nn.Sequential(nn.ZeroPad2d((0, 1, 0, 1)), nn.Conv2d(3, 4, 3, 2))
    plain[1].load_state_dict(own.state_dict())
    assert_close(pruned(own, [x]).state_dict(), pruned(plain, [x])[1].state_dict())


def test_a_convolution_that_standardises_its_weight_is_named_as_computed():
    def standardised(m, x):
        return nn.functional.conv2d(x, m.weight / m.weight.std((1, 2, 3), keepdim=True))

    odd = type("Standardised", (nn.Conv2d,), {"forward": standardised})(3, 4, 3)
    with pytest.warns(UserWarning, match="0: it has a weight that is computed"):
        compress.prune(nn.Sequential(odd, nn.Conv2d(4, 4, 1)), [torch.randn(9, 3, 8, 8)], HALF)


def test_swins_attention_is_pruned():
    model = pytest.importorskip("torchvision").models.SwinTransformer(
        [4, 4], 16, [2], [2], [4, 4], num_classes=5
    )
    report = compress.prune(model, [torch.randn(4, 3, 32, 32)], HALF)
    assert report.skipped == {}
    assert report.layers["features.1.0.attn.qkv"].sparsity == 0.5


def test_falcons_layers_are_pruned_swapped_and_cut():
    def falcon():
        return transformers.FalconModel(transformers.FalconConfig(**TOKENS, use_cache=False))

    model, tokens = falcon(), torch.randint(50, (4, 8))
    assert compress.prune(model, [tokens], ts.TopK(sparsity=0.9)).skipped == {}
    assert len(compress.to_sparse(model, tokens, min_sparsity=0.8).swap_report.swapped) == 8

    model = Wired(lambda m, x: m.inner(x).last_hidden_state, inner=falcon())
    small = compress.shrink(with_dead_channels(model, tokens), tokens)
    assert small.inner.h[0].mlp.dense_h_to_4h.out_features == 64
    assert_close(outputs(small, tokens), outputs(model, tokens))
