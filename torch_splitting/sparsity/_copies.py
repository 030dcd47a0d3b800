"""The path by which models that version 0.1 pickled name the stand-in for DistributedDataParallel."""

from torch_splitting._model.copying import Unwrapped as _Unwrapped

__all__ = ["_Unwrapped"]
