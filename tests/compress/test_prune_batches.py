"""Batches and models as people have them."""

import copy

import peft
import pytest
import torch
import transformers
from torch import nn
from torch.utils.data import DataLoader

import torch_splitting as ts
from benchmarks.compress.architectures import TOKENS
from tests.compress.models import HALF, Wired, mlp, pruned, same
from torch_splitting import compress

pytestmark = pytest.mark.filterwarnings("ignore:prune leaves", "ignore:fewer samples")


def encoder_decoder(name):
    if name == "T5":
        sizes = {"d_model": 16, "d_kv": 4, "d_ff": 24, "num_layers": 1, "num_heads": 4}
        return transformers.T5ForConditionalGeneration(
            transformers.T5Config(vocab_size=50, decoder_start_token_id=0, **sizes)
        )
    sizes = {"layers": 1, "attention_heads": 4, "ffn_dim": 24}
    sizes = {f"{side}_{key}": size for side in ("encoder", "decoder") for key, size in sizes.items()}
    return transformers.BartForConditionalGeneration(
        transformers.BartConfig(vocab_size=50, d_model=16, **sizes)
    )


@pytest.mark.parametrize("name", ["T5", "BART"])
def test_an_encoder_decoders_labels_stand_for_its_decoders_inputs_and_their_padding(name):
    model, source = encoder_decoder(name), torch.randint(3, 50, (12, 9))
    real = torch.arange(6) < torch.randint(2, 7, (12, 1))
    labels = torch.randint(3, 50, (12, 6)).where(real, -100)
    spelled_out = {
        "input_ids": source,
        "decoder_input_ids": model.prepare_decoder_input_ids_from_labels(labels),
        "decoder_attention_mask": real.long(),
    }
    same(pruned(model, [{"input_ids": source, "labels": labels}]), pruned(model, [spelled_out]), 1e-4)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_a_detectors_loader_gives_its_images(size):
    images = torch.randn(6, 5, 6).unbind()
    model = Wired(lambda m, images: [m.net(image) for image in images], net=mlp())
    samples = [(image, {"boxes": torch.zeros(1, 4)}) for image in images]
    loader = DataLoader(samples, size, collate_fn=lambda batch: tuple(zip(*batch, strict=True)))
    same(pruned(model, loader), pruned(model, [(list(images[i : i + size]),) for i in range(0, 6, size)]))


WRAPPERS = {
    "bare": lambda model: model,
    "peft": lambda model: peft.get_peft_model(model, peft.LoraConfig(target_modules=["q_proj"])),
    "compiled": lambda model: torch.compile(model, backend="eager"),
    "the user's own": lambda model: Wired(lambda m, input_ids: m.inner(input_ids).logits, inner=model),
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_no_cache_of_keys_and_values_is_kept(wrapper):
    model, caches = (
        transformers.LlamaForCausalLM(transformers.LlamaConfig(**TOKENS, intermediate_size=32)),
        [],
    )
    model.model.register_forward_hook(lambda module, args, output: caches.append(output.past_key_values))
    compress.prune(WRAPPERS[wrapper](model), [torch.randint(50, (8, 8))], HALF)
    assert set(caches) == {None}
    assert model.config.use_cache


@torch.no_grad()
def test_each_stacked_expert_is_fitted_to_the_tokens_that_reach_it():
    def route(m, x):
        y = torch.zeros(len(x), 4)
        for expert, weight in enumerate(m.experts):
            chosen = x[:, 4 * expert : 4 * expert + 4].any(1)
            y[chosen] = nn.functional.linear(x[chosen], weight)
        return y

    # The tokens of each expert use only half the columns, so pruning need cost nothing.
    model = Wired(route, experts=nn.Parameter(torch.randn(2, 4, 8)))
    x = torch.block_diag(torch.randn(300, 4), torch.randn(300, 4))[torch.randperm(600)]
    expected = model(x)
    assert list(compress.prune(model, x.split(200), HALF).layers) == ["experts[0]", "experts[1]"]
    assert not model.experts[0, :, 4:].any()
    assert not model.experts[1, :, :4].any()
    assert (model(x) - expected).norm() < 1e-3 * expected.norm()


def test_the_experts_of_mixtral_are_pruned_and_named_where_they_stay_whole():
    config = transformers.MixtralConfig(
        **TOKENS, intermediate_size=16, num_key_value_heads=2, num_local_experts=3
    )
    model, tokens = transformers.MixtralForCausalLM(config), torch.randint(50, (4, 8, 16))
    assert any("experts" in name for name in ts.sparsity_report(model, tokens[0]).whole)
    report = compress.prune(model, tokens.unbind(), HALF)
    assert not [name for name in report.skipped if "experts" in name]
    stacks = [x for name, x in model.named_parameters() if "experts" in name]
    assert {float((weight == 0).float().mean()) for stack in stacks for weight in stack} == {0.5}


@pytest.mark.filterwarnings("default:fewer samples")
def test_a_layer_that_saw_fewer_samples_than_it_has_inputs_is_named():
    model = nn.Sequential(nn.Conv2d(3, 4, 3), nn.Flatten(), nn.Linear(64, 5))
    with pytest.warns(UserWarning, match="fewer samples reached 2 than"):
        report = compress.prune(copy.deepcopy(model), [torch.randn(63, 3, 6, 6)], HALF)
    assert report.undetermined == ("2",)
    assert "Too few samples reached 2" in str(report)
    assert compress.prune(model, [torch.randn(64, 3, 6, 6)], HALF).undetermined == ()
