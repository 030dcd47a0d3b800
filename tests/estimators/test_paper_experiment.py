"""The paper's experiment runs, and its shortcut for tuning finds what separate runs would."""

import itertools

import pytest
import torch
from torch.testing import assert_close

pytest.importorskip("matplotlib")

from benchmarks.training import sdr_paper


@pytest.mark.parametrize("method", sdr_paper.METHODS)
def test_steps_run_at_once_equal_steps_run_alone(method):
    problem, steps = sdr_paper.Problem(60, 3), torch.tensor([0.1, 1.0])

    def after_20(step):
        return next(itertools.islice(sdr_paper.iterates(problem, method, 0, step), 20, None))[1]

    assert_close(after_20(steps), torch.cat([after_20(step) for step in steps.tolist()]))


def test_the_race_finds_the_best_median():
    problem, steps = sdr_paper.Problem(60, 3), torch.tensor([0.25, 1.0, 2.0])

    def passes(step, seed):
        run = itertools.islice(sdr_paper.iterates(problem, "SDR, SAGA", seed, step), 200)
        return next((count for count, weights in run if problem.gaps(weights) <= 1e-2), torch.inf)

    medians = {step: sorted(passes(step, seed) for seed in range(3))[1] for step in steps.tolist()}
    step, seed = sdr_paper.race(problem, "SDR, SAGA", steps, 3, 1e-2, 200)
    assert passes(step, seed) == medians[step] == min(medians.values())


def test_the_command_prints_its_table_and_draws_its_figure(tmp_path, capsys):
    figure = tmp_path / "figure.png"
    sdr_paper.main(["--sizes", "60x3", "--target", "1e-2", "--max-iter", "30", "--plot", str(figure)])
    rows = capsys.readouterr().out.splitlines()[2:]
    assert all(method in row for method, row in zip(sdr_paper.METHODS, rows, strict=True))
    assert figure.read_bytes().startswith(b"\x89PNG")
