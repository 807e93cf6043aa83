"""The docs' Python examples run, and their links lead somewhere."""

import re
from pathlib import Path

import pytest

from tests.common import python

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def examples(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", PAGES[page].read_text("utf-8"), re.DOTALL))


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)])
def test_examples(page, tmp_path):
    assert python(examples(page), cwd=tmp_path)


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    for target in re.findall(r"\]\(([^)#\s]+\.(?:md|png|csv))", PAGES[page].read_text("utf-8")):
        assert (PAGES[page].parent / target).exists(), target
