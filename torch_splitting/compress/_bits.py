"""Masks as bits, eight to a byte with the lowest first, and tensors as the bits of their elements."""

import math

import torch
from torch import Tensor

_INTEGERS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


def packed(mask: Tensor) -> Tensor:
    """Return the bytes of a boolean tensor, in row-major order."""
    bits = torch.nn.functional.pad(mask.flatten().view(torch.uint8), (0, -mask.numel() % 8))
    return (bits.view(-1, 8) << _places(mask)).sum(1, dtype=torch.uint8)


def unpacked(data: Tensor, count: int) -> Tensor:
    """Return the first `count` booleans of some bytes."""
    return (data[:, None] >> _places(data)).bitwise_and_(1).bool().flatten()[:count]


def unpacked_whole(data: Tensor, count: int) -> Tensor:
    """Do as `unpacked`, for a part of a file, which has to hold so many bits and no more bytes."""
    if data.dtype != torch.uint8 or data.shape != (math.ceil(count / 8),):
        raise ValueError("a part has the wrong length")
    return unpacked(data, count)


def sign_zeros_(flat: Tensor, is_zero: Tensor, signs: Tensor) -> None:
    """Turn into −0 those zeros whose bit is set."""
    is_negative = unpacked_whole(signs, int(is_zero.count_nonzero()))
    flat.masked_fill_(torch.zeros_like(is_zero).masked_scatter_(is_zero, is_negative), -0.0)


def as_integers(x: Tensor) -> Tensor:
    """View a real tensor as integers, on which copies keep every bit, and −0 is not 0."""
    return x.view(_INTEGERS[x.element_size()])


def _places(like: Tensor) -> Tensor:
    return torch.arange(8, dtype=torch.uint8, device=like.device)
