"""The examples of split feasibility, Frank-Wolfe and RSGF reach the figures that they should."""

import pytest
import torch
from scipy.optimize import minimize

from benchmarks.steps import frank_wolfe_rsgf
from examples import black_box, matrix_completion, split_feasibility


@pytest.fixture
def rows_of(tmp_path, capsys):
    def run(example, *arguments):
        example.main([*arguments, "--out", str(tmp_path)])
        (plot,) = tmp_path.glob("*.png")
        assert plot.stat().st_size > 10_000
        lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("| ")]
        return [[cell.strip() for cell in line.strip("|").split("|")] for line in lines]

    return run


def test_split_feasibility_solves_from_every_start(rows_of):
    rows = rows_of(split_feasibility, "--starts", "3")
    rules = {row[0]: row for row in rows if row[0] in split_feasibility.PAPER_RULES}
    assert [row[1] for row in rules.values()] == ["3"] * 5
    assert float(rules["armijo"][2]) <= 5
    conditional_gradient = [row[6] for row in rows if row[0] in ("1", "2, ℓ₁ ball")]
    assert [int(cell) <= 10 for cell in conditional_gradient] == [True] * 6


def test_matrix_completion_finds_the_hidden_entries(rows_of):
    rows = rows_of(matrix_completion, "--size", "40", "--rank", "1", "--steps", "150")[1:]
    loss, error = ({row[0]: float(row[column]) for row in rows} for column in (1, 2))
    assert max(loss["classic"], loss["armijo"]) < 0.1**2  # twice what the noise alone would leave
    assert max(error["classic"], error["armijo"]) < 0.2  # predicting 0 would give 1
    assert error["minibatch, growing momentum"] < 0.85 * error["minibatch"]


def test_the_black_box_nears_the_least_cost(rows_of):
    cost = lambda levels: black_box.true_cost(torch.tensor(levels))  # noqa: E731
    least, start = minimize(cost, black_box.DEMAND, method="Powell", tol=1e-2).fun, cost([1.0] * 7)
    medians = {row[0]: float(row[2]) for row in rows_of(black_box, "--steps", "200", "--trials", "1")[1:]}
    assert all(0.99 * least < cost < 1.15 * least for name, cost in medians.items() if "constant" in name)
    assert least < medians["2-RSGF"] <= medians["RSGF"] < start


def test_the_benchmark_prints_its_tables(capsys):
    frank_wolfe_rsgf.main(["--size", "8", "--rounds", "1"])
    assert capsys.readouterr().out.count("ratio") == 2
