"""The path by which models that version 0.1 pickled name `compress.Attention`."""

from torch_splitting._model.attention import Attention

__all__ = ["Attention"]
