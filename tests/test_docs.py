"""The code in the README and the manual runs, their links lead somewhere, and the reference is whole."""

import re
from pathlib import Path

import matplotlib
import pytest

import torch_splitting as ts

matplotlib.use("Agg")
ROOT = Path(__file__).parents[1]
MANUAL = sorted(ROOT.glob("docs/**/*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *MANUAL]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def code_of(page):
    """The page's Python blocks, with blank lines in place of the prose so that tracebacks point into it."""
    parts = re.split(r"(?ms)(?<=^```python\n)(.*?)(?=^```$)", page.read_text(encoding="utf-8"))
    return "".join(part if index % 2 else "\n" * part.count("\n") for index, part in enumerate(parts))


def anchors_of(page):
    headings = re.findall(r"(?m)^#+ (.*)", re.sub(r"(?s)```.*?```", "", page.read_text(encoding="utf-8")))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page).strip()], ids=name_of)
@pytest.mark.filterwarnings("error:.* has zeroed all of", "ignore:some layers cannot lose")
@pytest.mark.filterwarnings("ignore:to_sparse swapped")  # which depends on the machine's speed
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(code_of(page), page, "exec"), {"__name__": "manual"})


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_anchors_and_commands_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    links = [
        (page.parent / (path or page.name), anchor)
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text)
    ]
    links += [
        (ROOT / f"{name.replace('.', '/')}.py", "")
        for name in re.findall(r"-m ((?:examples|benchmarks)(?:\.\w+)+)", text)
    ]
    assert [
        (path, anchor)
        for path, anchor in links
        if not path.exists() or (anchor and anchor not in anchors_of(path))
    ] == []


def test_the_site_has_every_page_and_the_readme_leads_to_those_of_the_guide():
    site, readme = ((ROOT / name).read_text(encoding="utf-8") for name in ("mkdocs.yml", "README.md"))
    assert sorted(re.findall(r"\S+\.md", site)) == sorted(
        name_of(page).removeprefix("docs/") for page in MANUAL
    )
    guide = [page for page in MANUAL if page.parent.name in ("docs", "tutorials")]
    assert [page.name for page in guide if f"({name_of(page)})" not in readme] == []


def test_the_reference_covers_every_public_name():
    named = re.findall(r"(?m)^::: (\S+)", "\n".join(page.read_text(encoding="utf-8") for page in MANUAL))
    covered = {name.rpartition(".")[2] for name in named}
    for name in named:
        covered.update(getattr(getattr(ts, name.split(".")[1]), "__all__", ()))
    assert {*ts.__all__, "compress", "linear", "solvers"} - covered == {"monitor"}
