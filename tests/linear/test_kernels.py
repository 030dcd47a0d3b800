"""The compiled passes against Algorithm 1 written plainly, and their checks of their arguments."""

import pytest
import torch

from torch_splitting import _native

pytestmark = [pytest.mark.extension, pytest.mark.filterwarnings("ignore:Sparse CSR tensor support")]
ROWS, COLUMNS = 12, 21
KINDS = ["dense", torch.int32, torch.int64]


def arguments(kind, outputs):
    """Return the operator, its arguments, the matrix, and the state as fields × columns × outputs."""
    matrix = torch.randn(ROWS, COLUMNS, dtype=torch.float64) * (torch.rand(ROWS, COLUMNS) < 0.4)
    matrix[3] = 0
    shape = (outputs, 8, COLUMNS) if kind == "dense" else (COLUMNS, 8, outputs)
    given = {
        "state": torch.rand(shape, dtype=torch.float64) / 2,
        "memory": torch.randn(ROWS, outputs, dtype=torch.float64),
        "order": torch.cat([torch.randperm(ROWS), torch.randperm(ROWS)]),
        "labels": torch.arange(ROWS) % max(2, outputs),
        "weights": torch.rand(ROWS, dtype=torch.float64),
        "shares": torch.rand(ROWS, dtype=torch.float64),
    }
    if kind == "dense":
        given["values"] = matrix
        return _native.operator("logistic_saga_dense_"), given, matrix, given["state"].permute(1, 2, 0)
    csr = matrix.to_sparse_csr()
    parts = csr.crow_indices().to(kind), csr.col_indices().to(kind), csr.values()
    given |= {name: part.clone() for name, part in zip(("indptr", "indices", "values"), parts, strict=True)}
    return _native.operator("logistic_saga_sparse_"), given, matrix, given["state"].permute(1, 0, 2)


@pytest.mark.parametrize("outputs", [1, 5])
@pytest.mark.parametrize("kind", KINDS)
def test_visits_follow_algorithm_1(kind, outputs):
    operator, given, matrix, fields = arguments(kind, outputs)
    expected, memory = fields.clone(), given["memory"].clone()
    x, y, z, mean, step, reach, threshold, shrink = expected
    for i in given["order"]:
        margins, label = (matrix[i] @ x).requires_grad_(), given["labels"][i]
        logits = torch.cat([margins.new_zeros(1), margins]) if outputs == 1 else margins
        (given["weights"][i] * torch.nn.functional.cross_entropy(logits, label)).backward()
        change = torch.outer(matrix[i], margins.grad - memory[i])
        j = slice(None) if kind == "dense" else matrix[i] != 0
        x[j] = (y - step * given["shares"][i] * change - reach * mean)[j]
        z[j] = (shrink * (2 * x - y).sign() * ((2 * x - y).abs() - threshold).relu())[j]
        y[j] += (z - x)[j]
        mean += change
        memory[i] = margins.grad
    operator(**given)
    torch.testing.assert_close(fields, expected, rtol=1e-12, atol=1e-12)
    torch.testing.assert_close(given["memory"], memory, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS[:2])
def test_opcheck(kind):
    operator, given, *_ = arguments(kind, 3)
    torch.library.opcheck(operator, tuple(given.values()))


@pytest.mark.parametrize("kind", KINDS)
def test_every_argument_is_checked(kind):
    operator, given, *_ = arguments(kind, 3)
    before = given["state"].clone()
    for name, tensor in given.items():
        wrong = [tensor.to(torch.int16), tensor[None], torch.stack([tensor, tensor], -1)[..., 0]]
        if name != "order" and (name != "state" or kind == "dense"):
            wrong.append(tensor[:-1])
        for value in wrong:
            with pytest.raises(RuntimeError, match=r"wrong|must|out of range"):
                operator(**given | {name: value})
    with pytest.raises(RuntimeError, match="overlap"):
        operator(**given | {"weights": given["state"].view(-1)[:ROWS]})
    assert torch.equal(given["state"], before)


@pytest.mark.parametrize("value", [-1, 2**31 - 1])
@pytest.mark.parametrize("name", ["order", "labels", "indptr", "indices"])
@pytest.mark.parametrize("kind", KINDS[1:])
def test_every_index_is_checked(kind, name, value):
    operator, given, *_ = arguments(kind, 1)
    given[name][5] = value
    with pytest.raises(RuntimeError, match=f"{name} is (out of range|corrupt)"):
        operator(**given)


def sweep_arguments(rates):
    rows = torch.arange(len(rates)) + 100
    return torch.empty_like(rows), torch.tensor(0), torch.zeros_like(rates), rates, rows


def test_sweeps_keep_to_the_rates_and_shuffle_evenly():
    order, count, *rest = sweep_arguments(torch.tensor([1, 0, 0.25, 1, 0.5, 1], dtype=torch.float64))
    sweeps = []
    for seed in range(1200):
        _native.operator("draw_sweep_")(order, count, *rest, seed)
        sweeps.append(order[:count] - 100)
    assert torch.cat(sweeps).bincount().tolist() == [1200, 0, 300, 1200, 600, 1200]
    _, repeats = torch.stack(sweeps[::2]).unique(dim=0, return_counts=True)  # rows 0, 3 and 5 alone
    assert len(repeats) == 6
    assert 70 < repeats.min() <= repeats.max() < 130


def test_drawing_checks_its_arguments():
    operator, given = _native.operator("draw_sweep_"), sweep_arguments(torch.ones(5, dtype=torch.float64))
    torch.library.opcheck(operator, (*given, 1))
    for position, tensor in enumerate(given):
        for wrong in tensor.to(torch.int16), tensor.new_zeros(3):
            with pytest.raises(RuntimeError, match="wrong"):
                operator(*given[:position], wrong, *given[position + 1 :], 1)
