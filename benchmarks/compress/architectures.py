"""Small configurations of the models that people train, each with an input. The tests use them too."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

TOKENS: dict[str, Any] = {
    "vocab_size": 50,
    "hidden_size": 32,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
}


class UNet(nn.Module):
    """Three levels joined by concatenation, upsampled by a transposed convolution and by interpolation."""

    def __init__(self) -> None:
        super().__init__()
        self.down = nn.ModuleList(self._level(*widths) for widths in ((3, 8), (8, 16), (16, 32)))
        self.up = nn.ModuleList(
            [nn.ConvTranspose2d(32, 16, 2, 2), nn.Upsample(scale_factor=2, mode="bilinear")]
        )
        self.merge = nn.ModuleList([self._level(32, 16), self._level(24, 8)])
        self.head = nn.Conv2d(8, 2, 1)

    @staticmethod
    def _level(inputs: int, outputs: int) -> nn.Module:
        first = nn.Conv2d(inputs, outputs, 3, padding=1), nn.BatchNorm2d(outputs), nn.ReLU()
        return nn.Sequential(
            *first, nn.Conv2d(outputs, outputs, 3, padding=1), nn.GroupNorm(4, outputs), nn.SiLU()
        )

    def forward(self, x: Tensor) -> Tensor:
        skips = [self.down[0](x)]
        for level in self.down[1:]:
            skips.append(level(nn.functional.max_pool2d(skips[-1], 2)))
        x = skips.pop()
        for up, merge in zip(self.up, self.merge, strict=True):
            x = merge(torch.cat([skips.pop(), up(x)], dim=1))
        return self.head(x)


def _vision(name: str) -> tuple[nn.Module, Any]:
    from torchvision import models

    if name == "ViT":
        model = models.VisionTransformer(32, 8, 2, 4, 32, 64, num_classes=4)
        nn.init.normal_(model.heads.head.weight, std=0.1)  # it starts at zero, which would hide any fault
    elif name == "DenseNet":
        model = models.DenseNet(8, (2, 3), 16, num_classes=4)
    elif name == "EfficientNet":
        stages = (1, 3, 1, 16, 8, 1), (4, 3, 2, 8, 16, 2), (4, 5, 2, 16, 24, 2)
        model = models.EfficientNet(
            [models.efficientnet.MBConvConfig(*s) for s in stages], 0.2, num_classes=4
        )
    else:
        model = models.resnet18(num_classes=4) if name == "ResNet-18" else models.MobileNetV2(4, 0.5)
    return model, torch.randn(4, 3, 32, 32)


def _language(name: str) -> tuple[nn.Module, Any]:
    import transformers as hf

    if name == "BERT":
        model = hf.BertForSequenceClassification(hf.BertConfig(**TOKENS, intermediate_size=64))
    elif name == "GPT-2":
        model = hf.GPT2LMHeadModel(hf.GPT2Config(**TOKENS, bos_token_id=0, eos_token_id=0, use_cache=False))
    else:
        sizes = {"intermediate_size": 64, "num_key_value_heads": 2}
        model = hf.LlamaForCausalLM(hf.LlamaConfig(**TOKENS, **sizes, use_cache=False))
    mask = (torch.arange(7) < torch.tensor([[7], [5], [6]])).long()
    return model, {"input_ids": torch.randint(50, (3, 7)), "attention_mask": mask}


BUILDERS: dict[str, Callable[[str], tuple[nn.Module, Any]]] = {
    **dict.fromkeys(("ResNet-18", "MobileNetV2", "DenseNet", "EfficientNet", "ViT"), _vision),
    "U-Net": lambda name: (UNet(), torch.randn(2, 3, 16, 16)),
    **dict.fromkeys(("BERT", "GPT-2", "Llama"), _language),
}


def build(name: str) -> tuple[nn.Module, Any]:
    """Return a fresh model, and a tensor or a mapping of keywords to call it with."""
    return BUILDERS[name](name)


def outputs(model: nn.Module, batch: Any) -> Tensor:
    output = model(batch) if isinstance(batch, Tensor) else model(**batch)
    return getattr(output, "logits", output)
