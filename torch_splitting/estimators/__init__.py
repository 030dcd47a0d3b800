"""Variance-reduced gradients. An estimator fills `.grad`, so it works with every optimizer."""

from torch_splitting.estimators.base import Estimator
from torch_splitting.estimators.indexing import Indexed, indexed
from torch_splitting.estimators.saga import SAG, SAGA
from torch_splitting.estimators.samplers import FixedBatchSampler, RandomSizeBatchSampler
from torch_splitting.estimators.sarah import SARAH, SPIDER
from torch_splitting.estimators.svrg import SCSG, SVRG

__all__ = [
    "SAG",
    "SAGA",
    "SARAH",
    "SCSG",
    "SPIDER",
    "SVRG",
    "Estimator",
    "FixedBatchSampler",
    "Indexed",
    "RandomSizeBatchSampler",
    "indexed",
]
