"""The loop of a recovery, and its report."""

import functools
import math
import random
import warnings
from dataclasses import dataclass
from pathlib import Path

from torch import Tensor

from torch_splitting._core import names
from torch_splitting._core import progress as bars
from torch_splitting._core.tensorboard import Writer
from torch_splitting.compress._fitting.calibration import Batch
from torch_splitting.compress._fitting.team import Team
from torch_splitting.compress._fitting.twin import Twin
from torch_splitting.compress._recovery import course as checkpoints
from torch_splitting.compress._recovery.course import Course
from torch_splitting.compress._recovery.student import Student

# The held-out batches are judged at most so many times, and after at least so many steps for each of them.
# That takes about a tenth of the time or less.
MOST_JUDGEMENTS, STEPS_A_HELD_OUT_BATCH = 10, 3
# A sound step raises the error a little until it has decayed. One that takes it to so many times its first
# value, as happens with small batches, is too long, and the default is then cut by this factor.
TOO_HIGH, BACKING_OFF = 1.25, 4


@dataclass(frozen=True, repr=False)
class RecoveryReport:
    """What `recover` did. An error is the mean over the outputs, on the batches that were held out.

    Attributes:
        errors: The error after some numbers of steps, from 0 on.
        best_step: The step whose weights the model now has. At 0 it is as it was.
        lr: The step size, before its warm-up and decay. The default may have been higher at first.
        outputs: The outputs that were matched, each with its measure.
        blocks: The blocks whose outputs were matched too.
    """

    errors: dict[int, float]
    best_step: int
    lr: float
    outputs: dict[str, str]
    blocks: tuple[str, ...]

    @property
    def before(self) -> float:
        """The error at the start."""
        return self.errors[0]

    @property
    def after(self) -> float:
        """The error now."""
        return self.errors[self.best_step]

    def __repr__(self) -> str:
        matched = names.listed([f"{name} by {measure}" for name, measure in self.outputs.items()])
        return (
            f"The held-out error went from {self.before:.4g} to {self.after:.4g}, "
            f"at step {self.best_step} of {max(self.errors)}, with lr={self.lr:.2g}.\n"
            f"It matched {matched}, and {len(self.blocks)} blocks."
        )


@functools.lru_cache(maxsize=1)
def _order(epoch: int, count: int) -> list[int]:
    return random.Random(epoch).sample(range(count), count)


class Run:
    """One recovery. The user's model holds the best weights so far."""

    course: Course

    def __init__(
        self,
        twin: Twin,
        student: Student,
        training: list[Batch],
        held_out: list[Batch],
        team: Team,
        path: Path | None,
    ) -> None:
        self._twin, self._student, self._team, self._path = twin, student, team, path
        self._training, self._held_out = training, held_out
        self._optimizer = student.optimizer(lr=0.0)

    def start(self, lr: float | None) -> None:
        """Judge the model as it is, and take up the checkpoint if there is one."""
        self._chooses_lr = lr is None
        error = self._student.error(self._held_out)
        if not math.isfinite(error):
            raise ValueError("NaN or infinity reaches the outputs of the model or of the teacher")
        resumes = self._team.gather(self._path is not None and self._path.exists())
        if len(set(resumes)) > 1:
            raise ValueError(
                f"only some processes find {self._path}: put it on a disk that all of them share"
            )
        if self._path is not None and resumes[0]:
            self._resume(self._path, error, lr)
        else:
            middle = self._training[len(self._training) // 2]
            self.course = Course(lr or self._student.step_size(middle), errors={0: error})

    def train(self, steps: int, writer: Writer | None, quiet: bool | None) -> None:
        """Take the steps that are left."""
        course = self.course
        period = max(
            math.ceil(steps / MOST_JUDGEMENTS),
            STEPS_A_HELD_OUT_BATCH * max(self._team.gather(len(self._held_out))),
        )
        with bars.bar("recover", steps, initial=min(course.step, steps), unit="step", disable=quiet) as bar:
            while course.step < steps:
                lr = course.step_size(steps)
                loss = self._student.backward(self._batch(), keeps_targets=steps > len(self._training))
                if not math.isfinite(loss):
                    message = f"recover stops at step {course.step}, where the loss is {loss}: try a lower lr"
                    warnings.warn(f"{message} than {course.lr:.2g}", stacklevel=3)
                    return
                for group in self._optimizer.param_groups:
                    group["lr"] = lr
                self._optimizer.step()
                self._optimizer.zero_grad()
                course.step += 1
                scalars = {"loss": loss, "lr": lr}
                if course.step % period == 0 or course.step == steps:
                    scalars["held_out_error"] = self._judge()
                    bar.set_postfix(error=f"{course.errors[course.best_step]:.4g}")
                if writer is not None:
                    for name, value in scalars.items():
                        writer.add_scalar(f"recover/{name}", value, course.step)
                bar.update()

    def report(self) -> RecoveryReport:
        """Return the report, and warn if nothing was gained."""
        course, matching = self.course, self._student.matching
        if course.best_step == 0:
            advice = f"give more different batches, more steps or another lr than {course.lr:.2g}"
            warnings.warn(
                f"recover found nothing better, and leaves the model as it was: {advice}", stacklevel=3
            )
        outputs = {name: "KL divergence" if kl else "squared error" for name, kl in matching.outputs.items()}
        return RecoveryReport(
            dict(course.errors), course.best_step, course.lr, outputs, tuple(matching.blocks)
        )

    def _batch(self) -> Batch:
        """Return the next one. Each epoch has an order of its own, which a resumed run finds again."""
        epoch, place = divmod(self.course.step, len(self._training))
        return self._training[_order(epoch, len(self._training))[place]]

    def _judge(self) -> float:
        """Return the held-out error. Keep the weights or back off as it says, and write the checkpoint."""
        course = self.course
        error = course.errors[course.step] = self._student.error(self._held_out)
        if error < course.errors[course.best_step]:
            course.best_step = course.step
            self._keep()
        elif self._chooses_lr and not error <= TOO_HIGH * course.errors[0]:
            course.lr /= BACKING_OFF
            self._student.load(self._best())
        if self._path is not None and self._team.rank == 0:
            checkpoints.save(self._path, course, self._student.params, self._best(), self._optimizer)
        return error

    def _best(self) -> dict[str, Tensor]:
        return {name: self._twin.read(name) for name in self._student.params}

    def _keep(self) -> None:
        self._twin.write(self._student.params.items, "recover has finished writing the weights")

    def _resume(self, path: Path, own_error: float, lr: float | None) -> None:
        """Take up a checkpoint. Its best weights are judged again, as the batches may be others now."""
        state = checkpoints.load(path, self._student.params)
        self._optimizer.load_state_dict(state["optimizer"])
        self.course = course = Course(**state["course"])
        course.lr = lr or course.lr
        self._student.load(state["best"])
        error = self._student.error(self._held_out)
        if error <= own_error:
            course.errors[course.best_step] = error
            self._keep()
        else:
            course.best_step, course.errors[0] = 0, own_error
        self._student.load(state["params"])
