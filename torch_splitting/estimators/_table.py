"""The scheme of SAGA and SAG: a table of the last gradient seen for each sample or batch."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.amp import GradScaler

from torch_splitting._core import checks
from torch_splitting.estimators._batches import tensors_of
from torch_splitting.estimators._oracle import Oracle
from torch_splitting.estimators._rows import Rows, free_memory, readable
from torch_splitting.estimators.base import Estimator, Proposal, batch_function
from torch_splitting.estimators.indexing import Indexed, without_indices

_USE_BATCHES = "FixedBatchSampler, which needs one row for each batch"


class Tabled(Estimator):
    """Row r of `table` sums the gradients of its `weights[r]` samples; a weight of 0 means unseen."""

    _COUNTERS = ("samples_seen", "rows_written")

    def __init__(
        self,
        model: nn.Module,
        loss_fn: Callable[[Any], Tensor],
        loader: Iterable[Any],
        *,
        index_fn: Callable[[Any], Tensor | int] | None = None,
        max_bytes: int | None = None,
        vectorize: bool = True,
        size_fn: Callable[[Any], int] | None = None,
        scaler: GradScaler | None = None,
    ) -> None:
        self._rows = Rows(loader)
        self._index_fn = None if index_fn is None else batch_function("index_fn", index_fn)
        self.max_bytes = None if max_bytes is None else checks.integer("max_bytes", max_bytes, minimum=1)
        self.vectorize = checks.choice("vectorize", vectorize, (False, True))
        super().__init__(model, loss_fn, loader, size_fn=size_fn, scaler=scaler)

    @property
    def table_bytes(self) -> int:
        """The size of the table."""
        return self._memory["table"].nbytes

    @abstractmethod
    def _combine(self, change: Tensor, total: Tensor, samples: int, unseen: int) -> Tensor:
        """Return the estimate.

        Args:
            change: The batch's new rows minus its old ones, summed.
            total: The sum of the table once those rows are written.
            samples: The number of samples in the batch.
            unseen: How many of them are new to the table.
        """

    def _check_model(self, oracle: Oracle) -> None:
        rows, vector = self._rows, oracle.vector
        if rows.reshuffles and oracle.replicas.count > 1:
            raise ValueError(
                "under DDP an index must mean the same sample in every process: share one data set, through "
                "DistributedSampler or FixedBatchSampler, instead of shuffle=True"
            )
        needed = rows.count * vector.size * vector.dtype.itemsize
        if self.max_bytes is not None:
            limit, source = self.max_bytes, "max_bytes"
        elif (free := free_memory(vector.device)) is not None:
            limit, source = free // 2, "half of the free memory, since state_dict() copies the table"
        else:
            return
        if needed > limit:
            unit, advice = ("samples", _USE_BATCHES) if rows.per_sample else ("batches", "larger batches")
            raise MemoryError(
                f"{type(self).__name__} needs a table of {readable(needed)} ({rows.count:,} {unit} × "
                f"{vector.size:,} parameters × {vector.dtype.itemsize} bytes), and the limit is "
                f"{readable(limit)} ({source}). Use SVRG, which needs no table, or {advice}"
            )

    def _blank(self) -> dict[str, Tensor]:
        vector, count = self._oracle.vector, self._rows.count
        weights = torch.zeros(count, dtype=torch.int64, device=vector.device)
        return {"table": vector.zeros(count), "weights": weights, "total": vector.zeros()}

    def _propose(self, batch: Any) -> Proposal:
        rows = self._rows.find(self._indices(batch)).to(self._oracle.vector.device)
        batch, memory = without_indices(batch), self._memory
        if self._rows.per_sample:
            loss, rows, sums, evaluations = self._sample_rows(batch, rows)
            weight = 1
        else:
            loss, sums, evaluations = self._batch_row(batch, rows)
            weight = evaluations
        samples = weight * len(rows)
        unseen = samples - int(memory["weights"].index_select(0, rows).sum())
        change = memory["table"].index_select(0, rows).sub_(sums).sum(0).neg_()
        total = memory["total"] + change

        def commit() -> None:
            memory["table"].index_copy_(0, rows, sums)
            memory["weights"].index_fill_(0, rows, weight)
            self._counters["samples_seen"] += unseen
            self._counters["rows_written"] += len(rows)
            memory["total"] = total
            if self._counters["rows_written"] >= self._rows.count:
                # A running sum keeps the rounding errors of large early gradients; a new one sheds them.
                memory["total"], self._counters["rows_written"] = memory["table"].sum(0), 0

        return Proposal(loss, self._combine(change, total, samples, unseen), evaluations, commit)

    def _indices(self, batch: Any) -> Any:
        if self._index_fn is not None:
            return self._index_fn(without_indices(batch))
        if not isinstance(batch, Indexed):
            raise TypeError(
                f"{type(self).__name__} must know which samples a batch holds: loop over indexed(loader), "
                "or pass index_fn if the batches already carry their indices"
            )
        return batch.indices

    def _batch_row(self, batch: Any, row: Tensor) -> tuple[Tensor, Tensor, int]:
        """Return the loss, the batch's summed gradient as a matrix of one row, and its number of samples."""
        if len(set(everyone := self._oracle.replicas.concatenate(row).tolist())) > 1:
            raise ValueError(
                f"the processes are at batches {everyone}, but must share each batch: use "
                "FixedBatchSampler with num_replicas and rank, and the same seed and epoch in each"
            )
        size = self._size(batch)
        loss, gradient = self._oracle.gradient(batch)
        gradient, samples = self._mean(gradient, size)
        return loss, gradient.mul_(samples).unsqueeze(0), samples

    def _sample_rows(self, batch: Any, rows: Tensor) -> tuple[Tensor, Tensor, Tensor, int]:
        """Return the loss, the distinct rows of all processes, their gradients, and the number computed."""
        oracle = self._oracle
        for module in oracle.modules:
            if isinstance(module, nn.modules.batchnorm._BatchNorm) and (
                module.training or module.running_mean is None
            ):
                raise ValueError(
                    f"{type(module).__name__} mixes the samples of a batch, so they have no gradients "
                    f"of their own: use {_USE_BATCHES}"
                )
        if (sizes := {len(tensor) for tensor in tensors_of(batch)}) != {len(rows)}:
            raise ValueError(
                f"cannot cut a batch with {len(rows)} indices into samples, because its tensors have first "
                f"dimensions {sorted(sizes)}: use {_USE_BATCHES}"
            )
        loss, gradients = oracle.sample_gradients(batch, len(rows), self.vectorize)
        rows, gradients = oracle.replicas.concatenate(rows), oracle.replicas.concatenate(gradients)
        evaluations = len(rows)
        distinct = {row: position for position, row in enumerate(rows.tolist())}
        if len(distinct) < evaluations:  # sampling with replacement, or the padding of DistributedSampler
            positions = list(distinct.values())
            rows, gradients = rows[positions], gradients[positions]
        return loss, rows, gradients, evaluations
