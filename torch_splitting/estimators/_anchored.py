"""The scheme of SVRG, SCSG, SARAH and SPIDER: a known gradient at an anchor, corrected on each batch."""

from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor, nn
from torch.amp import GradScaler

from torch_splitting._core import checks
from torch_splitting.estimators._loaders import check_loader, one_pass
from torch_splitting.estimators.base import Estimator, Proposal
from torch_splitting.estimators.indexing import without_indices
from torch_splitting.estimators.samplers import private_generator


class Anchored(Estimator):
    """g = ∇f_B(x) − ∇f_B(anchor) + the gradient at the anchor, which a pass over the data renews when due."""

    _COUNTERS = ("refreshes", "anchor_samples", "steps_since", "samples_since")
    _RECURSIVE = False  # whether every step becomes the next anchor

    def __init__(
        self,
        model: nn.Module,
        loss_fn: Callable[[Any], Tensor],
        loader: Iterable[Any],
        *,
        period: int | None = None,
        seed: int = 0,
        size_fn: Callable[[Any], int] | None = None,
        scaler: GradScaler | None = None,
    ) -> None:
        check_loader(loader)
        self.period = None if period is None else checks.integer("period", period, minimum=1)
        self.seed = checks.integer("seed", seed)
        super().__init__(model, loss_fn, loader, size_fn=size_fn, scaler=scaler)

    def _blank(self) -> dict[str, Tensor]:
        return {"anchor": self._oracle.vector.zeros(), "anchor_gradient": self._oracle.vector.zeros()}

    def _pass_size(self) -> int | None:
        """Return the number of samples for the next anchor, or None for all."""
        return None

    def _lifetime(self) -> float:
        """Return how many periods the current anchor lasts."""
        return 1.0

    def _due(self) -> bool:
        counters = self._counters
        if not counters["refreshes"]:
            return True
        if self.period is None:
            return counters["samples_since"] >= self._lifetime() * counters["anchor_samples"]
        return counters["steps_since"] >= self._lifetime() * self.period

    def _propose(self, batch: Any) -> Proposal:
        batch = without_indices(batch)
        oracle, counters, memory = self._oracle, dict(self._counters), self._memory
        size, point = self._size(batch), oracle.vector.read()
        if refresh := self._due():
            gradient, evaluations = self._pass()
            loss = oracle.loss(batch)  # at the anchor the correction is 0, so no gradient is needed
            (samples,) = oracle.replicas.add([size], point.device)
            counters["refreshes"] += 1
            counters.update(anchor_samples=evaluations, steps_since=0, samples_since=0)
        else:
            with oracle.rehearsal(), oracle.vector.holding(memory["anchor"], point):
                _, there = oracle.gradient(batch)
            loss, here = oracle.gradient(batch)
            correction, samples = self._mean(here.sub_(there), size)
            gradient, evaluations = correction.add_(memory["anchor_gradient"]), 2 * samples
        counters["steps_since"] += 1
        counters["samples_since"] += samples

        def commit() -> None:
            self._counters = counters
            if refresh or self._RECURSIVE:
                memory.update(anchor=point, anchor_gradient=gradient)

        return Proposal(loss, gradient, evaluations, commit)

    def _pass(self) -> tuple[Tensor, int]:
        """Return the mean gradient of a pass, weighting each batch by its size, and its number of samples."""
        oracle, generator = self._oracle, private_generator(self.seed, self.steps)
        total, samples = oracle.vector.zeros(), 0
        with oracle.rehearsal():
            batches, limit = one_pass(self.loader, generator, self._pass_size(), oracle.replicas.count)
            for batch in map(without_indices, batches):
                if size := self._size(batch):
                    total.add_(oracle.gradient(batch)[1], alpha=size)
                    samples += size
                if samples >= limit:
                    break
        return self._mean(total.div_(max(samples, 1)), samples, "loader")
