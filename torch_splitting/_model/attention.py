"""torch's multi-head attention, made of linear layers that can be narrowed or swapped."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from torch_splitting._model.copying import replace


class Attention(nn.Module):
    """`nn.MultiheadAttention` as four linear layers, with the same call and the same results.

    torch's module insists that its heads fill the model's width, and reads the weights of its projections
    without calling them. So this one takes its place once heads are cut out or a projection is made sparse.

    Args:
        source: The module whose weights and settings it takes over. The memory is shared.

    Examples:
        >>> dense, x = torch.nn.MultiheadAttention(8, 2), torch.randn(5, 8)
        >>> torch.allclose(Attention(dense)(x, x, x)[0], dense(x, x, x)[0], atol=1e-6)
        True
    """

    # torch's transformer layers read these two, and then leave their fused path alone.
    in_proj_bias = None
    _qkv_same_embed_dim = False

    def __init__(self, source: nn.MultiheadAttention) -> None:
        super().__init__()
        if not self.can_replace(source):
            raise ValueError(
                "source must be a plain nn.MultiheadAttention, without add_bias_kv or add_zero_attn"
            )
        if source.in_proj_weight is None:
            weights = [source.q_proj_weight, source.k_proj_weight, source.v_proj_weight]
        else:
            weights = _thirds(source.in_proj_weight)
        biases = [None] * 3 if source.in_proj_bias is None else _thirds(source.in_proj_bias)
        self.q_proj, self.k_proj, self.v_proj = map(_linear, weights, biases)
        self.out_proj = source.out_proj
        self.head_dim, self.num_heads = source.head_dim, len(weights[0]) // source.head_dim
        self.dropout, self.batch_first = source.dropout, source.batch_first
        self.train(source.training)

    @staticmethod
    def can_replace(module: object) -> bool:
        """Whether a module is torch's attention, with nothing that this one lacks."""
        if not isinstance(module, nn.MultiheadAttention):
            return False
        if type(module).forward is not nn.MultiheadAttention.forward:
            return False
        names = {name.removeprefix("out_proj.") for name, _ in module.named_parameters()}
        return not module.add_zero_attn and all(name.endswith(("weight", "bias")) for name in names)

    def extra_repr(self) -> str:
        return f"num_heads={self.num_heads}, head_dim={self.head_dim}"

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        """Attend, with the arguments and the results of `nn.MultiheadAttention`."""
        if is_causal and attn_mask is None:
            raise RuntimeError("is_causal is a hint about attn_mask, which must be given too")
        q = self._by_head(self.q_proj(query))
        k = self._by_head(self.k_proj(key))
        v = self._by_head(self.v_proj(value))
        mask = self._mask(attn_mask, key_padding_mask, q)
        dropout = self.dropout if self.training else 0.0
        weights = None
        if need_weights:
            scores = q @ k.transpose(2, 3) / math.sqrt(self.head_dim)
            if mask is not None:
                scores = scores + mask
            weights = nn.functional.dropout(scores.softmax(-1), dropout)
            mixed = weights @ v
            if average_attn_weights:
                weights = weights.mean(1)
        else:
            mixed = nn.functional.scaled_dot_product_attention(q, k, v, mask, dropout)
        mixed = mixed.transpose(1, 2).flatten(2)
        if query.dim() == 2:  # it came with no batch
            return self.out_proj(mixed[0]), None if weights is None else weights[0]
        return self.out_proj(mixed if self.batch_first else mixed.transpose(0, 1)), weights

    def _by_head(self, x: Tensor) -> Tensor:
        """Arrange a projection as (batch, heads, tokens, head_dim)."""
        if x.dim() == 2:
            x = x[None]
        elif not self.batch_first:
            x = x.transpose(0, 1)
        return x.unflatten(-1, (-1, self.head_dim)).transpose(1, 2)

    def _mask(self, attn_mask: Tensor | None, key_padding_mask: Tensor | None, q: Tensor) -> Tensor | None:
        """Return what the two masks add to the scores."""
        mask = None
        if attn_mask is not None:
            mask = _additive(attn_mask, q)
            if mask.dim() == 3:
                mask = mask.unflatten(0, (len(q), self.num_heads))
        if key_padding_mask is None:
            return mask
        padding = _additive(key_padding_mask, q).reshape(len(q), 1, 1, -1)
        return padding if mask is None else mask + padding


def with_attention(model: nn.Module, places: Iterable[str] | None = None) -> nn.Module:
    """Put an `Attention` in the place of torch's, at these names or wherever it can. Return the model."""
    modules = model.modules() if places is None else map(model.get_submodule, places)
    replaceable = [m for m in modules if isinstance(m, nn.MultiheadAttention) and Attention.can_replace(m)]
    return replace(model, {module: Attention(module) for module in replaceable})


def _thirds(packed: Tensor) -> list[nn.Parameter]:
    return [nn.Parameter(part, packed.requires_grad) for part in packed.detach().chunk(3)]


def _linear(weight: nn.Parameter, bias: nn.Parameter | None) -> nn.Linear:
    layer = nn.Linear(weight.shape[1], len(weight), bias=False, device="meta")
    layer.weight = weight
    layer.register_parameter("bias", bias)
    return layer


def _additive(mask: Tensor, like: Tensor) -> Tensor:
    if mask.is_floating_point():
        return mask
    return torch.zeros_like(mask, dtype=like.dtype).masked_fill(mask, -math.inf)
