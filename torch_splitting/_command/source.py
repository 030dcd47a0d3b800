"""A Hugging Face model with its tokenizer, and lines of text as its batches."""

import random
from collections.abc import Sequence
from typing import Any

import torch
import transformers
from torch import Tensor, nn

Batch = dict[str, Tensor]
_TOKENS_A_BATCH = 512  # about what a step of recovery needs, and a language model's logits still fit


class Source:
    """The model that the user has named, in float32 and with its head, if it was saved with one.

    Attributes:
        model: That model.
        tokenizer: Its tokenizer.
        is_language_model: Whether it predicts the next token.
        stored_dtype: That of its own files.
    """

    def __init__(self, name: str, length: int) -> None:
        transformers.logging.disable_progress_bar()
        self._name = name
        try:
            config = transformers.AutoConfig.from_pretrained(name)
            if config.is_encoder_decoder or getattr(config, "quantization_config", None):
                raise ValueError("it must be an encoder or a language model, and not quantised already")
            kind = (config.architectures or ["AutoModel"])[0]
            self._class = getattr(transformers, kind, transformers.AutoModel)
            self.model = self.fresh()
            if self.model.main_input_name != "input_ids":
                raise ValueError(f"it takes {self.model.main_input_name}, and not text")
            self.tokenizer: Any = transformers.AutoTokenizer.from_pretrained(name)
        except (OSError, ValueError) as error:
            raise SystemExit(f"{name} cannot be loaded: {error}") from error
        self.is_language_model = kind.endswith(("CausalLM", "LMHeadModel"))
        self.stored_dtype = config.dtype if isinstance(config.dtype, torch.dtype) else torch.float32
        self._length = min(
            length, getattr(config, "max_position_embeddings", length), self.tokenizer.model_max_length
        )

    def fresh(self) -> Any:
        """Load the model again."""
        return self._class.from_pretrained(self._name, dtype=torch.float32).eval()

    def heads(self) -> list[str]:
        """Name the layers that see only one token of each line, and so too few to be fitted."""
        heads = ("pooler", "classifier", "pre_classifier", "score")
        owners = (name for name, module in self.model.named_modules() if list(module.parameters()))
        return [name for name in owners if name.rpartition(".")[2] in heads]

    def batches(self, lines: Sequence[str], fewest: int = 1) -> list[Batch]:
        """Return at least so many shuffled batches, each of lines that have about the same length."""
        encoded = self.tokenizer(list(lines), truncation=True, max_length=self._length)
        rows = [{key: values[place] for key, values in encoded.items()} for place in range(len(lines))]
        rows = sorted(
            (row for row in rows if len(row["input_ids"]) > 1), key=lambda row: len(row["input_ids"])
        )
        if len(rows) < fewest:
            raise SystemExit("too few lines have more than one token")
        groups: list[list[dict[str, list[int]]]] = [[]]
        for row in rows:
            is_full = (len(groups[-1]) + 1) * len(row["input_ids"]) > _TOKENS_A_BATCH
            if groups[-1] and (is_full or len(groups[-1]) >= len(rows) // fewest):
                groups.append([])
            groups[-1].append(row)
        random.Random(0).shuffle(groups)
        return list(map(self._padded, groups))

    def _padded(self, rows: list[dict[str, list[int]]]) -> Batch:
        """Pad on the right, where no position shifts. Many tokenizers have no token for it."""
        rows = [{"attention_mask": [1] * len(row["input_ids"])} | row for row in rows]
        fillers = {"input_ids": self.tokenizer.pad_token_id or 0}
        return {
            key: nn.utils.rnn.pad_sequence(
                [torch.tensor(row[key]) for row in rows], True, fillers.get(key, 0)
            )
            for key in sorted(rows[0], key=lambda key: key != "input_ids")
        }
