import re
import textwrap
from urllib.parse import unquote

import pytest

from tests.scripts import ROOT, run_script

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
FENCE = re.compile(r"^ *```(?P<language>\w*)[^\n]*\n(?P<code>.*?)^ *```", re.MULTILINE | re.DOTALL)


def page_id(page):
    return str(page.relative_to(ROOT))


def python_of(text):
    """A page's python blocks as one script, each line where it is on the page."""
    script = ""
    for block in FENCE.finditer(text):
        if block["language"] == "python":
            script += "\n" * (text.count("\n", 0, block.start("code")) - script.count("\n"))
            script += textwrap.dedent(block["code"])
    return script


def anchors(text):
    headings = re.findall(r"^#+ +(.*)", FENCE.sub("", text), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.strip().lower()).replace(" ", "-") for title in headings}


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    broken = []
    for link in re.findall(r"\]\(([^)\s]+)", prose):
        if not re.match(r"\w+:", link):
            path, _, anchor = unquote(link).partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (
                anchor
                and target.suffix == ".md"
                and anchor not in anchors(target.read_text("utf-8"))
            ):
                broken.append(link)
    return broken


@pytest.mark.parametrize(
    "page", [page for page in PAGES if python_of(page.read_text("utf-8"))], ids=page_id
)
def test_code_runs(page, tmp_path):
    script = tmp_path / f"{page.stem}_page.py"
    script.write_text(python_of(page.read_text("utf-8")) + "\nprint('end of page')\n", "utf-8")
    assert "end of page" in run_script(script, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_relative_links_lead_somewhere(page):
    assert broken_links(page) == []


def test_blocks_keep_their_line_numbers():
    text = "a\n```python\nx = 1\n```\n```sh\nls\n```\n- b\n  ```python\n  y = x\n  ```\n"
    assert python_of(text).splitlines() == ["", "", "x = 1", *[""] * 6, "y = x"]


def test_broken_links_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `cuts` option\n[a](#the-cuts-option) [b](page.md#gone) ![c](gone.png)\n"
        "[d](https://example.org) `f[k](x)` [e](page.md)\n"
    )
    assert broken_links(page) == ["page.md#gone", "gone.png"]
