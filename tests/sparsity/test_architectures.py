"""Grouping, a short ramped run and the report, on small configurations of the models that people train."""

import warnings
from contextlib import nullcontext

import peft
import pytest
import torch
import transformers
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

import torch_splitting as ts

pytestmark = pytest.mark.xdist_group("architectures")

TOKENS = {"vocab_size": 50, "hidden_size": 16, "intermediate_size": 32, "num_hidden_layers": 1}
TOKENS |= {"num_attention_heads": 2, "attn_implementation": "eager"}


def vision():
    return pytest.importorskip("torchvision").models


def resnet():
    model = vision().resnet.ResNet(vision().resnet.BasicBlock, [1, 1, 1, 1], num_classes=4)
    model.layer3, model.layer4, model.fc = nn.Identity(), nn.Identity(), nn.Linear(128, 4)
    return model


def mobilenet():
    return vision().MobileNetV2(4, inverted_residual_setting=[[1, 16, 1, 1], [2, 16, 2, 2]])


def convnext():
    return vision().ConvNeXt([vision().convnext.CNBlockConfig(16, None, 2)], num_classes=4)


def vit():
    model = vision().VisionTransformer(16, 8, 1, 2, 16, 32, num_classes=4)
    nn.init.normal_(model.heads.head.weight, std=0.02)
    return model


class Tagger(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding, self.head = nn.Embedding(50, 16), nn.Linear(16, 4)
        self.lstm = nn.LSTM(16, 12, 2, batch_first=True, bidirectional=True, proj_size=8)

    def forward(self, input_ids, attention_mask):
        return self.head(self.lstm(self.embedding(input_ids))[0])


def bert():
    return transformers.BertForSequenceClassification(transformers.BertConfig(**TOKENS))


def gpt2():
    return transformers.GPT2LMHeadModel(transformers.GPT2Config(**TOKENS, bos_token_id=0, eos_token_id=0))


def llama():
    return transformers.LlamaForCausalLM(transformers.LlamaConfig(**TOKENS))


def lora():
    return peft.get_peft_model(llama(), peft.LoraConfig(r=4, target_modules=["q_proj", "v_proj"]))


# Each model, the matrices that must stay dense, and the layers whose inputs 2:4 does not fit.
MODELS = {
    resnet: ([], ["conv1.weight"]),
    mobilenet: (
        [],
        [
            "features.0.0.weight",
            "features.1.conv.0.0.weight",
            "features.2.conv.1.0.weight",
            "features.3.conv.1.0.weight",
        ],
    ),
    convnext: (
        ["layer_scale"],
        ["features.0.0.weight", "features.1.0.block.0.weight", "features.1.1.block.0.weight"],
    ),
    vit: (["class_token", "pos_embedding"], ["conv_proj.weight"]),
    Tagger: (["embedding"], []),
    bert: (["embeddings"], []),
    gpt2: (["wte", "wpe"], []),
    llama: (["embed_tokens"], []),
    lora: ([], []),
}
every_model = pytest.mark.parametrize("make", MODELS, ids=lambda make: make.__name__)


def example(make):
    if make in (resnet, mobilenet, convnext, vit):
        return torch.randn(2, 3, 16, 16)
    return transformers.BatchEncoding(
        {"input_ids": torch.randint(50, (2, 6)), "attention_mask": torch.ones(2, 6).long()}
    )


def logits(model, batch):
    output = model(batch) if isinstance(batch, torch.Tensor) else model(**batch)
    return getattr(output, "logits", output)


def train(make, model, optimizer, steps, *schedulers):
    for _ in range(steps):
        optimizer.zero_grad()
        (logits(model, example(make)) - 1).square().mean().backward()
        for stepper in (optimizer, *schedulers):
            stepper.step()


def dense_work(model, batch):
    """The multiply-adds with a weight in them, by torch's own counter."""
    with FlopCounterMode(display=False) as counter, torch.backends.mkldnn.flags(enabled=False):
        logits(model.train(), batch)
    counts = counter.get_flop_counts()["Global"]
    return (
        sum(count for op, count in counts.items() if "bmm" not in str(op) and "attention" not in str(op)) // 2
    )


@every_model
def test_grouping_a_ramped_run_and_the_report(make):
    model, batch = make(), example(make)
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", "LSTM with projections")
        groups = ts.param_groups(model, ts.TopK(sparsity=0.75, scope="group", floor=0.05), select="layers")
        optimizer = ts.SDR(groups, gamma=0.01)
        train(make, model, optimizer, 6, ts.SparsityScheduler(optimizer, 5))

    trained = {name: x for name, x in model.named_parameters() if x.requires_grad}
    assert sum(len(group["params"]) for group in groups) == len(trained)
    weights = [
        x for name, x in trained.items() if x.dim() > 1 and not any(word in name for word in MODELS[make][0])
    ]
    assert list(map(id, groups[0]["params"])) == list(map(id, weights))
    zeros = sum(int((x == 0).sum()) for x in weights)
    assert zeros == round(0.75 * sum(map(torch.numel, weights)))
    assert all(x.count_nonzero() >= 0.05 * x.numel() for x in weights)
    assert logits(model, batch).isfinite().all()

    report = ts.sparsity_report(model, batch, select="layers")
    assert (report.total.zero_weights, report.uncounted) == (zeros, ())
    assert report.total.multiply_adds == dense_work(model, batch)
    assert report.total.nonzero_multiply_adds < report.total.multiply_adds


@every_model
@pytest.mark.filterwarnings("error", "ignore:LSTM with projections", "ignore:.* leaves .* dense")
@pytest.mark.parametrize(("sparsity", "pattern"), [(0.95, "weights"), (0.5, "2:4")])
def test_the_one_line_reaches_its_target_and_empties_no_layer(make, sparsity, pattern):
    model, left = make(), MODELS[make][0] + MODELS[make][1] * (pattern == "2:4")
    with pytest.warns(UserWarning, match="are frozen") if make.__name__ == "lora" else nullcontext():
        optimizer = ts.sparse_optimizer(model, sparsity, 5, pattern=pattern)
    train(make, model, optimizer, 5)
    matrices = {name: x for name, x in model.named_parameters() if x.requires_grad and x.dim() > 1}
    weights = [
        x for name, x in matrices.items() if name not in left and not any(w in name for w in MODELS[make][0])
    ]
    assert sum(int((x == 0).sum()) for x in weights) == round(sparsity * sum(map(torch.numel, weights)))
    assert all(x.any() for x in weights)
    assert logits(model, example(make)).isfinite().all()


@every_model
def test_two_of_four_runs_along_the_inputs_or_names_the_layer(make):
    model, unfit = make(), MODELS[make][1]
    with warnings.catch_warnings(record=True, action="always") as caught:
        optimizer = ts.SDR(ts.param_groups(model, ts.NMSparsity(2, 4), select="layers"), gamma=0.01)
    assert [str(w.message).split(" leaves ")[1].split(" dense")[0] for w in caught] == [
        ", ".join(unfit)
    ] * bool(unfit)
    train(make, model, optimizer, 2)
    for name, x in model.named_parameters():
        if x.requires_grad and x.dim() > 1 and not any(word in name for word in MODELS[make][0]):
            by_input = x.T if make is gpt2 else x.movedim(1, -1)
            assert x.all() if name in unfit else by_input.reshape(-1, 4).count_nonzero(1).max() == 2


@pytest.mark.parametrize(
    ("make", "prox", "message"),
    [
        (convnext, None, r"features.1.0.layer_scale, features.1.1.layer_scale would be pruned"),
        (vit, ts.L1(0.1), "class_token would be pruned"),
        (Tagger, ts.TopK(9, scope="group"), "embedding.weight would be ranked"),
        (gpt2, ts.NMSparsity(), "attn.c_attn.weight.* not their inputs"),
    ],
)
def test_the_released_grouping_stays_and_names_its_harm(make, prox, message):
    model = make()
    with pytest.warns(UserWarning, match=f"{message}.*select='layers'"):
        groups = ts.param_groups(model, prox)
    assert list(map(id, groups[0]["params"])) == [id(x) for x in model.parameters() if x.dim() > 1]
