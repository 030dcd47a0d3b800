import pytest

from benchmarks import frank_wolfe_rsgf
from examples import black_box, matrix_completion, split_feasibility


@pytest.mark.parametrize(
    ("example", "arguments", "row"),
    [
        (split_feasibility, ["--starts", "2"], "| armijo | 2 |"),
        (matrix_completion, ["--size", "12", "--steps", "5"], "| minibatch, growing momentum |"),
        (black_box, ["--steps", "16", "--trials", "1"], "| 2-RSGF | 1 |"),
    ],
    ids=["split_feasibility", "matrix_completion", "black_box"],
)
def test_an_example_prints_its_table_and_plots(example, arguments, row, tmp_path, capsys):
    example.main([*arguments, "--out", str(tmp_path)])
    assert row in capsys.readouterr().out
    assert len(list(tmp_path.glob("*.png"))) == 1


def test_the_benchmark_prints_its_tables(capsys):
    frank_wolfe_rsgf.main(["--size", "8", "--rounds", "1"])
    assert capsys.readouterr().out.count("ratio") == 2
