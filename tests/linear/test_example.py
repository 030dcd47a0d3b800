"""The example, and the files that it reads."""

import bz2
import gzip
import lzma
import re

import numpy as np
import pytest

from examples import logistic_regression as example

TEXT = "+1 1:0.5 3:2\n-1 2:1.5\n-1\n+1 1:-1 2:0.25 4:1\n"
MATRIX = [[0.5, 0, 2, 0], [0, 1.5, 0, 0], [0, 0, 0, 0], [-1, 0.25, 0, 1]]


def write(folder, content, name="train"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def test_without_arguments_the_loop_nears_the_estimator(capsys):
    example.main(["--epochs", "150"])
    output = capsys.readouterr().out
    best, loop = map(float, re.findall(r"objective ([\d.]+)", output))
    assert best <= loop < 1.02 * best
    assert all(int(count) < 20 for count in re.findall(r"(\d+) nonzero weights", output))
    assert min(map(float, re.findall(r"test ([\d.]+)%", output))) > 93


def test_several_classes_and_a_test_file(tmp_path, capsys):
    paths = write(tmp_path, "1 1:1\n2 2:1\n7 3:1\n"), write(tmp_path, "2 2:3\n", "test")
    example.main([*map(str, paths), "--epochs", "20"])
    assert capsys.readouterr().out.count("train 100.00%, test 100.00%") == 2


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        *(module.compress(TEXT.encode()) for module in (gzip, bz2, lzma)),
        *(TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-32")),
        gzip.compress(TEXT.replace("\n", "\r\n").encode("utf-8-sig")),
        TEXT.replace("\n", "\r"),
        "# a comment\n\n" + TEXT.replace("\n", " \n\n"),
        re.sub("(?m)^-1", "0", TEXT),
        re.sub("(?m)^-1", "1", TEXT.replace("+1", "2")),
        re.sub(r"(\d):", lambda match: f"{int(match[1]) - 1}:", TEXT),
    ],
    ids=lambda content: "file",
)
def test_every_spelling_of_a_file_reads_alike(content, tmp_path):
    [(X, y)] = example.read([write(tmp_path, content)])
    np.testing.assert_array_equal(X.toarray(), MATRIX)
    assert y.tolist() == [1, 0, 0, 1]


@pytest.mark.parametrize(("test", "row"), [("-1 2:7", [0, 7, 0, 0]), ("-1 5:7", [0, 0, 0, 0, 7])])
def test_the_test_file_may_be_narrower_or_wider(test, row, tmp_path):
    (X, _), (X_test, y_test) = example.read([write(tmp_path, TEXT), write(tmp_path, test, "test")])
    assert (X.shape[1], X_test.toarray().tolist(), y_test.tolist()) == (len(row), [row], [0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT + "1 2:x\n" + TEXT, "line 5: expected 'label index:value ...', got '1 2:x'"),
        ("label,a,b\n" + TEXT, "line 1"),
        (TEXT + "1 3:1 2:1", "line 5.*sorted"),
        (TEXT + "1 3", "line 5"),
        (TEXT + "1 99999999999:1", "line 5"),
        (TEXT + "1 3:nan", "line 5.*NaN"),
        (TEXT + "0.5 3:1", "line 5.*whole number"),
        (gzip.compress(TEXT.encode())[:-9], "cannot be read"),
        ("", "no samples"),
        ("1 1:1\n1 2:1", "two classes"),
        ("1 1:1e200\n2 2:1", "too large"),
        (None, "No such file"),
    ],
    ids=lambda value: "file",
)
def test_a_malformed_file_gets_one_line(content, message, tmp_path):
    with pytest.raises(SystemExit, match=message) as caught:
        example.main([str(tmp_path / "train" if content is None else write(tmp_path, content))])
    assert str(caught.value).startswith(str(tmp_path / "train"))
    assert "\n" not in str(caught.value)


def test_a_test_file_with_other_labels_is_refused(tmp_path):
    with pytest.raises(SystemExit, match="has the label 0"):
        example.read([write(tmp_path, TEXT), write(tmp_path, "0 1:1", "test")])


@pytest.mark.parametrize("order", [1, -1])
def test_files_with_different_bases_line_up_and_it_says_so(order, tmp_path, capsys):
    from_zero = re.sub(r"(\d):", lambda match: f"{int(match[1]) - 1}:", TEXT)
    paths = [write(tmp_path, TEXT * 3), write(tmp_path, from_zero * 3, "test")][::order]
    for X, _ in example.read(paths):
        np.testing.assert_array_equal(X.toarray(), MATRIX * 3)
    assert "train does not, and is read as counting from 1" in capsys.readouterr().err


def test_a_short_file_that_may_just_lack_the_first_column_is_announced_or_given_its_base(tmp_path, capsys):
    paths = [write(tmp_path, "1 0:1 1:2\n2 1:1"), write(tmp_path, "2 1:7", "test")]
    assert example.read(paths)[1][0].toarray().tolist() == [[0, 7]]
    assert "--bases" in capsys.readouterr().err
    assert example.read(paths, [0, 1])[1][0].toarray().tolist() == [[7, 0]]
    with pytest.raises(SystemExit, match="train has the index 0"):
        example.main([*map(str, paths), "--bases", "1", "1"])
