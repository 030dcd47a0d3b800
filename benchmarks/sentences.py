"""A Hugging Face model with its tokenizer, and sentences in batches for it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

LONGEST = 128  # tokens


def load(name: str) -> tuple[nn.Module, Any]:
    """Return the model, without its head, and the tokenizer of a hub name or a folder. Or exit."""
    import transformers

    transformers.logging.disable_progress_bar()
    try:
        model = transformers.AutoModel.from_pretrained(name, dtype=torch.float32)
        tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    except (OSError, ValueError) as error:
        raise SystemExit(f"{name} cannot be loaded: {error}") from error
    if tokenizer.pad_token is None:
        tokenizer.pad_token = tokenizer.eos_token
    if hasattr(model, "pooler"):
        model.pooler = None  # an embedding is the mean over the tokens
    return model.eval(), tokenizer


def batches(tokenizer: Any, sentences: Sequence[str], size: int = 32) -> list[Any]:
    options = {"padding": True, "truncation": True, "max_length": LONGEST, "return_tensors": "pt"}
    return [tokenizer(list(sentences[i : i + size]), **options) for i in range(0, len(sentences), size)]


@torch.no_grad()
def embeddings(model: nn.Module, data: Sequence[Any]) -> Tensor:
    """Return the mean of each sentence's last hidden states, at unit length."""
    sums = [(model(**batch).last_hidden_state * batch["attention_mask"][..., None]).sum(1) for batch in data]
    return nn.functional.normalize(torch.cat(sums), dim=1)
