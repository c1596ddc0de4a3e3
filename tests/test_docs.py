"""The docs' links hold, and every Python block runs. The blocks of a page share one namespace and one folder."""

import re
import sys
import textwrap
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"^( *)```python *(.*)\n((?s:.*?))^\1```", re.MULTILINE)


def blocks(page, kind):
    """The sources of the blocks fenced as `python KIND`, padded so that tracebacks give the page's line numbers."""
    text = page.read_text("utf-8")
    found = list(BLOCK.finditer(text))
    assert {block[2] for block in found} <= {"", "peers", "no-run"}, f"{page.name} has an unknown kind of block"
    return ["\n" * text.count("\n", 0, x.start(3)) + textwrap.dedent(x[3]) for x in found if x[2] == kind]


def pages(kind, *marks):
    return [
        pytest.param(page, kind, marks=marks, id=f"{page.stem} {kind}".strip()) for page in PAGES if blocks(page, kind)
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("page", "kind"), pages("") + pages("peers", pytest.mark.peers))
def test_the_examples_run(page, kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    namespace = {"__name__": "__main__"}
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        for source in blocks(page, kind):
            exec(compile(source, str(page), "exec"), namespace)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_links_lead_to_files_and_headings(page):
    prose = BLOCK.sub("", page.read_text("utf-8"))
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"
