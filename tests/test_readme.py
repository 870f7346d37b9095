"""The README's example runs and prints what it says, and the manual's links lead somewhere."""

import re
from pathlib import Path

import pytest

import fehomog as fh

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "demos" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_example(python):
    (code,) = re.findall(r"```python\n(.*?)```", PAGES[0].read_text("utf-8"), re.DOTALL)
    first, second = python("-c", code, env={"PYTHONIOENCODING": "utf-8"}).stdout.splitlines()
    assert f"# {first}\n" in code
    assert [float(number) for number in re.findall(r"-?[\d.]+", second)] == pytest.approx(
        [-0.0478] * 2, abs=5e-5
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def test_every_public_name_is_in_the_manual():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in fh.__all__ if not re.search(rf"`{name}\b", text)] == []
