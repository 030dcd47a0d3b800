"""A text file as characters, and a small transformer that predicts the next one."""

from pathlib import Path

import torch
from torch import Tensor, nn

from torch_splitting._command.text import text

CONTEXT = 32


def read(path: Path, encoding: str | None = None) -> tuple[Tensor, str]:
    """Return a file's characters as indices into its alphabet, and that alphabet."""
    if len(found := text(path, encoding)) < 40 * CONTEXT:
        raise SystemExit(f"{path} has {len(found)} characters, and training needs at least {40 * CONTEXT}")
    alphabet = "".join(sorted(set(found)))
    index = {character: i for i, character in enumerate(alphabet)}
    return torch.tensor([index[character] for character in found]), alphabet


def windows(tokens: Tensor, stride: int = 1) -> Tensor:
    """Return runs of CONTEXT + 1 characters, one a row, without copying them."""
    return tokens.unfold(0, CONTEXT + 1, stride)


def loss(model: nn.Module, rows: Tensor) -> Tensor:
    return nn.functional.cross_entropy(model(rows[:, :-1]).flatten(0, 1), rows[:, 1:].flatten())


@torch.no_grad()
def mean_loss(model: nn.Module, tokens: Tensor) -> float:
    """Return the loss for each character of a whole text, in nats."""
    rows = windows(tokens, CONTEXT)
    return sum(loss(model, batch).item() * len(batch) for batch in rows.split(64)) / len(rows)


class Block(nn.Module):
    """Causal attention and an MLP, each behind a normalisation and beside a skip connection."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads, self.norm = heads, nn.LayerNorm(width)
        self.qkv, self.out = nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.mlp = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )

    def forward(self, x: Tensor) -> Tensor:
        q, k, v = self.qkv(self.norm(x)).unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        mixed = nn.functional.scaled_dot_product_attention(q, k, v, is_causal=True)
        x = x + self.out(mixed.transpose(1, 2).flatten(2))
        return x + self.mlp(x)


class Transformer(nn.Module):
    """Maps rows of characters to the logits of each next character."""

    def __init__(self, alphabet: int, width: int = 64, depth: int = 2) -> None:
        super().__init__()
        self.characters, self.positions = nn.Embedding(alphabet, width), nn.Embedding(CONTEXT, width)
        self.blocks = nn.Sequential(*(Block(width, heads=4) for _ in range(depth)))
        self.norm, self.head = nn.LayerNorm(width), nn.Linear(width, alphabet)

    def forward(self, rows: Tensor) -> Tensor:
        x = self.characters(rows) + self.positions.weight[: rows.shape[1]]
        return self.head(self.norm(self.blocks(x)))
