"""Trains a compressed model towards its original, with no labels."""

import contextlib
import math
import os
from collections.abc import Iterable
from pathlib import Path

import torch
from torch import nn

from torch_splitting._core import checks, tensorboard
from torch_splitting._core.random_state import rewinder
from torch_splitting._core.tensorboard import LogDir
from torch_splitting._model import layers
from torch_splitting._model.running import innermost
from torch_splitting.compress._fitting import calibration
from torch_splitting.compress._fitting.calibration import Batch
from torch_splitting.compress._fitting.memory import checked_memory
from torch_splitting.compress._fitting.shelf import Shelf
from torch_splitting.compress._fitting.team import Team
from torch_splitting.compress._fitting.twin import Twin, check_writable
from torch_splitting.compress._recovery.run import RecoveryReport as RecoveryReport
from torch_splitting.compress._recovery.run import Run
from torch_splitting.compress._recovery.student import Student

MOST_HELD_OUT = 8  # batches; a tenth is held out, and so many are enough to tell two models apart


def recover(
    model: nn.Module,
    teacher: nn.Module,
    batches: Iterable[object],
    steps: int,
    *,
    lr: float | None = None,
    logits: bool | None = None,
    progress: bool | None = None,
    log_dir: LogDir | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    memory: int | None = None,
    distributed: bool | None = None,
) -> RecoveryReport:
    """Train a compressed model in place towards its original, with no labels, and keep its limits.

    The model keeps its widths and its zeros. A weight on a grid keeps its integers, and its scales train.

    `AdamSDR` minimises the error of the model's outputs, plus half the mean error of its blocks' outputs. The
    error of logits is their KL divergence, and that of any other tensor its squared error over its variance.
    Padding is left out. Embeddings, frozen parameters and BatchNorm's statistics stay as they are.

    Some batches are held out. The model gets new weights only when they do better on those, so it never ends
    worse there, and after Ctrl-C or an error it has the best so far.

    Args:
        model: The compressed network. It may be wrapped in DDP.
        teacher: The original, which is left as it is.
        batches: Typical inputs, as for `prune`, and at least two. More different ones are better. It reads
            one for each step, and goes through them again in another order if they run out.
        steps: How many steps to take.
        lr: The highest step size. The default is measured, from how sensitive the model is to its weights,
            and is cut whenever it leaves the model much worse than at the start.
        logits: Whether the outputs are logits along their last dimension. By default those are that have the
            word in their names, as in transformers.
        progress: Whether to show a bar. By default there is one in a terminal or a notebook.
        log_dir: A folder or a `SummaryWriter`, for TensorBoard.
        checkpoint: A file that is written as the run goes on. If it is there, the run resumes from it.
        memory: The bytes that may be held for batches and for the teacher's outputs, as in `prune`.
        distributed: Whether each process of `torch.distributed` brings its own batches, as in `prune`. The
            gradients are averaged, as under DDP.

    Examples:
        >>> import copy
        >>> from torch_splitting import GroupTopK, compress
        >>> teacher = torch.nn.Sequential(torch.nn.Linear(8, 32), torch.nn.ReLU(), torch.nn.Linear(32, 4))
        >>> model, batches = copy.deepcopy(teacher), torch.randn(20, 32, 8).unbind()
        >>> _ = compress.prune(model, batches, GroupTopK(sparsity=0.75))
        >>> model = compress.shrink(model, batches[0])
        >>> report = recover(model, teacher, batches, steps=100)
        >>> report.after < report.before
        True
    """
    _check_models(model, teacher)
    steps = checks.integer("steps", steps, minimum=1)
    lr = None if lr is None else checks.positive("lr", lr)
    logits = _are_logits(model, checks.choice("logits", logits, (None, True, False)))
    quiet = None if progress is None else not checks.flag("progress", progress)
    tensorboard.check_log_dir("log_dir", log_dir)
    path = None if checkpoint is None else _checked_path(checkpoint)
    team = Team(checks.choice("distributed", distributed, (None, True, False)))

    with contextlib.ExitStack() as stack:
        stack.callback(rewinder(model.parameters()))
        for context in (team.failing_together(), torch.inference_mode(False), torch.enable_grad()):
            stack.enter_context(context)
        twin = Twin(model)
        shelf = stack.enter_context(Shelf(checked_memory(memory, twin.device)))
        training, held_out = _split(calibration.read(twin.model, batches, shelf, most=steps + MOST_HELD_OUT))
        student = Student(twin.model, Twin(teacher).model, held_out[0], logits, shelf, team)
        run = Run(twin, student, training, held_out, team, path)
        run.start(lr)
        has_log = log_dir is not None and team.rank == 0
        writer = stack.enter_context(tensorboard.opened(log_dir)) if has_log else None
        try:
            run.train(steps, writer, True if team.rank > 0 else quiet)
        except BaseException as error:
            error.add_note(
                f"recover has left the model with the best weights, those of step {run.course.best_step}"
            )
            raise
    return run.report()


def _check_models(model: nn.Module, teacher: nn.Module) -> None:
    layers.check_model(model)
    layers.check_model(teacher, "teacher")
    if any(map(layers.is_sparse, model.modules())):
        raise ValueError(
            "a SparseLinear layer has no gradient: recover the model first, and then call to_sparse"
        )
    check_writable(model, "recover")
    if not any(param.is_floating_point() for param in teacher.parameters()):
        raise ValueError("the teacher has no floating-point parameters: give the original model")
    tables = set(layers.embeddings(model))
    own = {x.data_ptr() for x in model.parameters() if x not in tables and x.numel() and not x.is_meta}
    for name, param in teacher.named_parameters():
        if type(param) is nn.Parameter and param.data_ptr() in own:
            raise ValueError(
                f"the model shares {name} with its teacher: compress a copy.deepcopy of the original"
            )


def _are_logits(model: nn.Module, logits: bool | None) -> bool | None:
    """Transformers also calls its outputs logits where no softmax follows."""
    problem = getattr(getattr(innermost(model), "config", None), "problem_type", None)
    return False if logits is None and problem in ("regression", "multi_label_classification") else logits


def _checked_path(checkpoint: str | os.PathLike[str]) -> Path:
    path = Path(checkpoint)
    if not path.parent.is_dir() or (path.exists() and not path.is_file()):
        raise ValueError(f"checkpoint must be a file in a folder that exists, got {path}")
    return path


def _split(batches: list[Batch]) -> tuple[list[Batch], list[Batch]]:
    """Return the batches to train on, and those to hold out, which are spread evenly over all."""
    if len(batches) < 2:
        raise ValueError(f"recover holds some batches out, so it needs two or more, and got {len(batches)}")
    count = min(math.ceil(len(batches) / 10), MOST_HELD_OUT)
    places = [(2 * part + 1) * len(batches) // (2 * count) for part in range(count)]
    return [batch for place, batch in enumerate(batches) if place not in places], [batches[x] for x in places]
