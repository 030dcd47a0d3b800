"""python -m torch_splitting compress"""

import re
import sys

import pytest
import torch
import transformers as hf

from benchmarks.compress.architectures import TOKENS
from examples import prune_pretrained
from torch_splitting import compress
from torch_splitting.__main__ import main
from torch_splitting._command import text

# A few steps need not improve a random model.
pytestmark = pytest.mark.filterwarnings("ignore:recover found nothing better")

MODELS = {
    "encoder": lambda: hf.BertModel(hf.BertConfig(**TOKENS, intermediate_size=64)),
    "classifier": lambda: hf.BertForSequenceClassification(hf.BertConfig(**TOKENS, intermediate_size=64)),
    "language": lambda: hf.LlamaForCausalLM(
        hf.LlamaConfig(**TOKENS, intermediate_size=64, tie_word_embeddings=True)
    ),
    "translator": lambda: hf.T5Model(hf.T5Config(**TOKENS, d_kv=8, d_ff=16)),
}


@pytest.fixture
def arguments(tmp_path, monkeypatch):
    def of(name):
        words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *(f"w{i}" for i in range(45))]
        tokenizer = hf.BertTokenizer({word: i for i, word in enumerate(words)})
        tokenizer.model_input_names = ["input_ids", "attention_mask"]
        tokenizer.save_pretrained("model")
        MODELS[name]().save_pretrained("model")
        (tmp_path / "text").write_text("".join(f"w{i % 45} w{i % 7} {'w3 ' * (i % 4)}\n" for i in range(100)))
        return ["model", "text"]

    monkeypatch.chdir(tmp_path)
    return of


def rows(capsys):
    """The first figure, the gain in size and the latency, before and after."""
    found = re.findall(
        r"\| (?:before|after) +\| +(\S+) .* MB +\| +(\S+)× +\| +(\S+) ms", capsys.readouterr().out
    )
    return [list(map(float, row)) for row in found]


def test_an_encoder_goes_through_every_stage_into_onnx_runtime(arguments, capsys, tmp_path):
    main(
        [
            "compress",
            *arguments("encoder"),
            *["--channels", ".5", "--steps", "3", "--bits", "4", "--embeddings", "--output", "a.onnx"],
        ]
    )
    before, after = rows(capsys)
    assert before[:2] == [1, 1]
    assert after[0] > 0.98
    assert after[1] > 1.5
    assert b"MatMulNBits" in (tmp_path / "a.onnx").read_bytes()


def test_a_language_model_ends_in_a_folder_that_generates(arguments, capsys):
    main(
        [
            "compress",
            *arguments("language"),
            *["--channels", ".5", "--steps", "3", "--bits", "4", "--group-size", "16", "--output", "out"],
        ]
    )
    before, after = rows(capsys)
    assert after[0] == pytest.approx(before[0], rel=0.05)
    loaded, tokenizer = (
        hf.AutoModelForCausalLM.from_pretrained("out"),
        hf.AutoTokenizer.from_pretrained("out"),
    )
    assert loaded.config.intermediate_size == 32
    assert loaded.generate(
        torch.tensor([tokenizer.encode("w1")]), min_new_tokens=2, max_new_tokens=2
    ).shape == (1, 5)


def test_a_classifier_keeps_its_head_and_recovers_on_its_grid(arguments, capsys):
    main(
        ["compress", *arguments("classifier"), *["--bits", "2", "--steps", "8", "--output", "a.safetensors"]]
    )
    assert "same answer" in capsys.readouterr().out
    loaded = compress.load(MODELS["classifier"](), "a.safetensors")
    assert len(loaded.bert.encoder.layer[0].output.dense.weight[0, :32].unique()) <= 4


@pytest.mark.parametrize("flags", [[], ["--channels=0.5"]])
def test_the_examples_command_line_still_works(flags, arguments, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["prune", *arguments("encoder"), "--steps=3", *flags, "--output=out"])
    monkeypatch.setattr(compress.swapping, "_speedup", lambda *_: 2)
    prune_pretrained.main()
    assert rows(capsys)[1][0] > 0.99
    loaded = compress.load(MODELS["encoder"](), "out")
    assert any(isinstance(module, compress.SparseLinear) for module in loaded.modules()) == (not flags)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--output a.onnx", "say how to compress it"),
        ("--channels 50 --output a.onnx", "between 0 and 1, got 50"),
        ("--bits 9 --output a.onnx", "from 2 to 8"),
        ("--bits 4 --group-size -1 --output a.onnx", "--group-size must be 0 or more"),
        ("--int8 --embeddings --output a.onnx", "need --bits"),
        ("--int8 --steps 5 --output a.onnx", "nothing to recover"),
        ("--int8 --output folder", "ends in .onnx"),
        ("--sparsity .5 --output a.onnx", "ends in .safetensors"),
        ("--bits 4 --embeddings --output folder", "a folder keeps them as floats"),
        ("--bits 4 --output missing/a.onnx", "a folder that exists"),
        ("--bits 4 --output text", "is no folder"),
        ("--bits 4 --output model", "overwrite the model"),
        ("--bits 4 --output model/model.safetensors", "overwrite the model"),
    ],
)
def test_bad_arguments_are_refused_before_any_model_is_loaded(flags, message, arguments, capsys, monkeypatch):
    given = arguments("encoder")
    monkeypatch.setattr(hf.AutoConfig, "from_pretrained", None)
    with pytest.raises(SystemExit):
        main(["compress", *given, *flags.split()])
    assert message in capsys.readouterr().err


def test_a_model_or_a_text_that_will_not_do_is_named(arguments, tmp_path):
    given = [*arguments("translator"), "--bits=4", "--output=out"]
    with pytest.raises(SystemExit, match="model cannot be loaded: it must be an encoder or a language model"):
        main(["compress", *given])
    (tmp_path / "text").write_text("one line\n" * 50)
    with pytest.raises(SystemExit, match="text has 1 different lines"):
        main(["compress", *given])


@pytest.mark.parametrize(
    ("encoding", "ending"), [("utf-8-sig", "\r\n"), ("utf-16", "\r"), ("utf-8", " \n\n")]
)
def test_marks_and_line_endings_change_no_line(encoding, ending, tmp_path):
    lines = [f"café {number}" for number in range(12)]
    (tmp_path / "text").write_bytes(ending.join(lines).encode(encoding))
    assert sorted(text.lines(tmp_path / "text")) == sorted(lines)
