"""Has Hugging Face's Trainer or Lightning's say how long its run will be, and when it ends.

An optimizer is told neither, and only the call stack shows which trainer is stepping it. The callback that
is added there changes nothing in the run, and leaves when that ends.
"""

import inspect
import sys
from typing import Any, Protocol


class Listener(Protocol):
    """What is told about the run."""

    def expect(self, steps: float) -> None:
        """Take note of the number of steps that the trainer will have taken in the end."""

    def is_ramping(self) -> bool:
        """Whether the last step was short of the target."""

    def conclude(self, early_best: str | None = None) -> None:
        """Take note that the run has ended, perhaps with a best checkpoint from before the target."""


def attach(listener: Listener) -> None:
    """Report to a listener on the trainer that is taking this step, if there is one."""
    if trainer := _calling_trainer("transformers.trainer", "train"):
        _attach_to_hugging_face(trainer, listener)
    for package in ("lightning.pytorch", "pytorch_lightning"):
        if trainer := _calling_trainer(package, "fit"):
            _attach_to_lightning(trainer, listener, sys.modules[package].Callback)


def _calling_trainer(module: str, method: str) -> Any:
    """Return the `Trainer` of a module whose method of this name is running, or None."""
    kind = getattr(sys.modules.get(module), "Trainer", None)
    frame = inspect.currentframe()
    while kind is not None and frame is not None:
        if frame.f_code.co_name == method and isinstance(frame.f_locals.get("self"), kind):
            return frame.f_locals["self"]
        frame = frame.f_back
    return None


def _attach_to_hugging_face(trainer: Any, listener: Listener) -> None:
    base: Any = sys.modules["transformers.trainer_callback"].TrainerCallback
    handler = trainer.callback_handler

    class SparsityCheck(base):
        def on_train_end(self, *args: Any, **kwargs: Any) -> None:  # which follows load_best_model_at_end
            handler.callbacks = [callback for callback in handler.callbacks if callback is not self]
            listener.conclude()

    handler.callbacks = [*handler.callbacks, SparsityCheck()]
    listener.expect(trainer.state.max_steps)


def _attach_to_lightning(trainer: Any, listener: Listener, base: Any) -> None:
    early: set[tuple[str, float]] = set()

    def best_checkpoints() -> set[tuple[str, float]]:
        """Return the path and the score of each. A later checkpoint may take the path of an earlier one."""
        savers = [saver for saver in trainer.checkpoint_callbacks if getattr(saver, "monitor", None)]
        return {(s.best_model_path, float(s.best_model_score)) for s in savers if s.best_model_path}

    class SparsityCheck(base):
        def on_train_batch_start(self, *args: Any) -> None:
            if listener.is_ramping():
                early.update(best_checkpoints())

        def on_train_end(self, *args: Any) -> None:
            trainer.callbacks = [callback for callback in trainer.callbacks if callback is not self]
            paths = [path for path, _ in early & best_checkpoints()]
            listener.conclude(paths[0] if paths else None)

    trainer.callbacks = [*trainer.callbacks, SparsityCheck()]
    listener.expect(trainer.estimated_stepping_batches)
