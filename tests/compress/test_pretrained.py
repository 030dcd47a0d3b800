"""Configs that follow a cut, and folders that stock transformers loads."""

import ast
import copy
import json
import re
import subprocess
import sys

import pytest
import safetensors.torch
import torch
import transformers as hf
from torch.testing import assert_close

import torch_splitting as ts
from benchmarks.compress.architectures import TOKENS
from tests.compress.models import mlp, pruned, same, with_zeros
from torch_splitting import compress

pytestmark = pytest.mark.filterwarnings("ignore:some layers cannot", "ignore:fewer samples")
GROUPED = TOKENS | {"intermediate_size": 48, "num_key_value_heads": 2}
MODELS = {
    "Llama": lambda: hf.LlamaForCausalLM(hf.LlamaConfig(**GROUPED)),
    "Qwen2": lambda: hf.Qwen2ForCausalLM(hf.Qwen2Config(**GROUPED)),
    "GPT-2": lambda: hf.GPT2LMHeadModel(hf.GPT2Config(**TOKENS, bos_token_id=0, eos_token_id=0)),
    "BERT": lambda: hf.BertForMaskedLM(hf.BertConfig(**TOKENS, intermediate_size=48)),
    "DistilBERT": lambda: hf.DistilBertModel(hf.DistilBertConfig(**TOKENS, hidden_dim=48)),
    "T5": lambda: hf.T5EncoderModel(hf.T5Config(**TOKENS, d_kv=8, d_ff=48)),
}
TOKENS_IN = torch.randint(3, 50, (8, 12), generator=torch.Generator().manual_seed(0))


def cut(model, sparsity=0.5, scope="tensor", **options):
    prox = ts.GroupTopK(sparsity=sparsity, scope=scope)
    return compress.shrink(pruned(model.eval(), [TOKENS_IN], prox, **options), TOKENS_IN)


def size(model):
    return sum(map(torch.numel, model.parameters()))


def advised(error, name):
    return ast.literal_eval(re.search(rf"{name}=(\[.*?\]|\d+)", str(error.value))[1])


@pytest.mark.parametrize("name", MODELS)
def test_a_cut_within_the_config_loads_in_transformers(name, tmp_path):
    model = MODELS[name]()
    first_config, exclude = model.config.to_dict(), compress.beyond_config(model, TOKENS_IN)
    assert (exclude == []) == (name in ("Llama", "Qwen2", "T5"))
    small = cut(model, exclude=exclude)
    compress.save_pretrained(torch.compile(small, backend="eager"), tmp_path / "new" / "folder")
    loaded = type(model).from_pretrained(tmp_path / "new" / "folder")
    assert size(loaded) == size(small) < size(model)
    assert_close(loaded(TOKENS_IN)[0], small(TOKENS_IN)[0])
    assert model.config.to_dict() == first_config


def test_the_folder_generates_in_a_process_without_this_library(tmp_path):
    small = cut(MODELS["Llama"]())
    compress.save_pretrained(small, tmp_path)
    code = f"""
import sys, torch, transformers
model = transformers.AutoModelForCausalLM.from_pretrained(sys.argv[1])
print(model.generate(torch.tensor({TOKENS_IN[:1].tolist()}), max_new_tokens=5).tolist())
assert "torch_splitting" not in sys.modules
"""
    shown = subprocess.run([sys.executable, "-c", code, tmp_path], check=True, stdout=subprocess.PIPE).stdout
    assert ast.literal_eval(shown.decode()) == small.generate(TOKENS_IN[:1], max_new_tokens=5).tolist()


@pytest.mark.parametrize("name", ["Llama", "Qwen2"])
@pytest.mark.parametrize(
    "options", [{}, {"cache_implementation": "static", "prefill_chunk_size": 4}], ids=str
)
def test_a_shrunk_model_generates_with_every_cache(name, options):
    small = cut(MODELS[name]())
    assert (small.config.num_attention_heads, small.config.num_key_value_heads) == (2, 1)
    expected = small.generate(TOKENS_IN[:1], max_new_tokens=4, use_cache=False)
    assert torch.equal(small.generate(TOKENS_IN[:1], max_new_tokens=4, **options), expected)


@pytest.mark.parametrize("name", ["BERT", "GPT-2"])
def test_heads_that_the_config_cannot_describe_are_refused_with_an_exclude_that_works(name, tmp_path):
    model = MODELS[name]()
    with pytest.raises(ValueError, match="cannot describe") as error:
        compress.save_pretrained(cut(model), tmp_path / "folder")
    assert not (tmp_path / "folder").exists()
    compress.save_pretrained(cut(model, exclude=advised(error, "exclude")), tmp_path)
    assert size(type(model).from_pretrained(tmp_path)) < size(model)


def test_a_number_of_heads_that_transformers_refuses_comes_with_a_multiple_that_works(tmp_path):
    model = hf.LlamaForCausalLM(hf.LlamaConfig(**TOKENS | {"num_attention_heads": 8}, intermediate_size=48))
    with pytest.raises(ValueError, match="would refuse") as error:
        compress.save_pretrained(cut(model, 3 / 8), tmp_path)
    for name in "exclude", "multiple":
        compress.save_pretrained(cut(model, 3 / 8, **{name: advised(error, name)}), tmp_path)
        assert size(type(model).from_pretrained(tmp_path)) < size(model)


def test_blocks_of_different_widths_are_refused(tmp_path):
    model = MODELS["Llama"]()
    model.model.layers[0].mlp.down_proj.weight.data[:, :8] = 0
    small = compress.shrink(model, TOKENS_IN)
    assert small.config.intermediate_size == 48
    with pytest.raises(ValueError, match="the same width in every block"):
        compress.save_pretrained(small, tmp_path)
    with pytest.raises(ValueError, match="cannot describe"):
        compress.save_pretrained(compress.to_sparse(with_zeros(small), TOKENS_IN, min_sparsity=0.5), tmp_path)


def test_sparse_layers_are_saved_as_dense_ones_beside_the_folders_other_files(tmp_path):
    model = with_zeros(cut(MODELS["Llama"]()))
    for name in "tokenizer.json", "model-00001-of-00002.safetensors", "model.safetensors.index.json":
        (tmp_path / name).write_text("{}")
    compress.save_pretrained(compress.to_sparse(model, TOKENS_IN, min_sparsity=0.5), tmp_path)
    same(type(model).from_pretrained(tmp_path), model)
    names = sorted(file.name for file in tmp_path.iterdir())
    assert names == ["config.json", "generation_config.json", "model.safetensors", "tokenizer.json"]


def test_a_file_loads_onto_a_model_of_either_config_and_changes_neither(tmp_path):
    model = MODELS["Llama"]()
    compress.save(small := cut(model), tmp_path / "file")
    for config in model.config, small.config:
        before = copy.deepcopy(config)
        loaded = compress.load(type(model)(config), tmp_path / "file")
        assert torch.equal(loaded(TOKENS_IN).logits, small(TOKENS_IN).logits)
        assert (config, loaded.config) == (before, small.config)


def test_other_models_and_places_are_refused(tmp_path):
    with pytest.raises(TypeError, match="one of transformers"):
        compress.save_pretrained(mlp(), tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(NotADirectoryError):
        compress.save_pretrained(MODELS["BERT"](), tmp_path / "file")


@pytest.mark.parametrize(
    ("name", "grid", "dtype"),
    [
        ("Llama", ts.Quantized(4, group_size=16, symmetric=True), torch.float32),
        ("Llama", ts.Quantized(8, group_size=None), torch.bfloat16),
        ("Qwen2", ts.Quantized(3, group_size=8), torch.bfloat16),
        ("DistilBERT", ts.Quantized(1.58, group_size=64), torch.float32),
    ],
    ids=str,
)
def test_a_quantised_model_loads_in_transformers_with_the_same_weights(name, grid, dtype, tmp_path):
    model = MODELS[name]().eval().to(dtype)
    compress.quantize(model, [TOKENS_IN], grid, exclude=[] if name == "DistilBERT" else "lm_head")
    before = copy.deepcopy(model)
    compress.save_pretrained(model, tmp_path)
    same(model, before)
    config = json.loads((tmp_path / "config.json").read_text())["quantization_config"]
    assert (config["quant_method"], config["format"]) == ("compressed-tensors", "pack-quantized")
    parts = safetensors.torch.load_file(tmp_path / "model.safetensors")
    assert sum(key.endswith("weight_packed") for key in parts) == (12 if name == "DistilBERT" else 14)
    loaded = type(model).from_pretrained(tmp_path)
    assert_close(loaded(TOKENS_IN)[0], model(TOKENS_IN)[0], rtol=0, atol=0.01)  # which unpacks it
    assert all(torch.equal(loaded.get_parameter(name), x) for name, x in model.named_parameters())


def test_what_compressed_tensors_cannot_pack_is_named_and_keeps_its_values(tmp_path):
    model = MODELS["BERT"]().eval()
    compress.quantize(model, [TOKENS_IN], ts.Quantized(4), embeddings=True, exclude="*.query")
    others = [name for name, _ in model.named_parameters() if "query" not in name]
    compress.quantize(model, [TOKENS_IN], ts.Quantized(8), exclude=others)
    with pytest.warns(UserWarning, match=r"(?s)saved as floats.*word_embeddings.*no multiple of 32"):
        compress.save_pretrained(model, tmp_path)
    assert torch.equal(type(model).from_pretrained(tmp_path)(TOKENS_IN)[0], model(TOKENS_IN)[0])
    compress.save_pretrained(model, tmp_path, packed=False)
    same(type(model).from_pretrained(tmp_path), model)
