"""Writes docs/reference.md from the docstrings, with griffe2md. It needs the extra `docs`.

With --check it writes nothing, and fails if that page is out of date.
"""

import logging
import re
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe
from griffe2md import render_object_docs

ROOT = Path(__file__).parent.parent
PAGE = ROOT / "docs" / "reference.md"
PARTS = "spaces", "particles", "theory", "plots", "potentials"
MODULES = ("fastpost", *(f"fastpost.{name}" for name in PARTS))
# Classes that public functions return, but that no module exports.
RETURNED = {"fastpost.theory": ["linear_analysis.LinearAnalysis"]}
INTRODUCTION = """# Reference

Every public name, as `help()` shows it. `fastpost.__version__` is the release, and the
[glossary](glossary.md) explains the words. `tools/write_reference.py` writes this page from the
docstrings, so make any change there.
"""
OPTIONS: Any = {
    "heading_level": 3, "inherited_members": True, "filters": ["!^_"], "summary": False,
    "members_order": "source", "merge_init_into_class": True, "show_bases": False,
    "separate_signature": True, "show_signature_annotations": False, "line_length": 1000,
    "docstring_section_style": "list", "show_if_no_docstring": False,
}  # fmt: skip


class Strict(logging.Handler):
    """Stops at a docstring that does not parse, or that names an argument which is not there."""

    def emit(self, record: logging.LogRecord) -> None:
        sys.exit(record.getMessage())


def entry(title: str, member: Any) -> str:
    """griffe2md's text, under the name that users write and without its links to a web site."""
    text = render_object_docs(member, OPTIONS, format_md=True)
    text = re.sub(r"(?m)^### .*", f"### `{title}`", text)
    text = re.sub(r"(?m)^#### `.*\.", f"#### `{title}.", text)
    text = re.sub(r" \(<code>.*?</code>\)|</?code>", "", text)  # The docstrings say what will do.
    text = re.sub(r"\[([^][]*)\]\(#[\w.]*\)", r"\1", text)
    # Users do not make results, and a constant's source tells them nothing.
    text = re.sub(r"```python\n(\w+:|[A-Z]\w+\(\*,).*\n```\n\n", "", text)
    return re.sub(
        r"(?<=```python\n).*",
        lambda call: textwrap.fill(call[0], 100, subsequent_indent="    "),
        text,
    )


def sections() -> Iterator[str]:
    package = griffe.load(
        "fastpost", search_paths=[ROOT], docstring_parser="google", resolve_aliases=True
    )
    catalogue = griffe.load("potentials", search_paths=[ROOT], docstring_parser="google")
    yield INTRODUCTION
    for path in MODULES:
        module: Any = catalogue if path.endswith("potentials") else package.modules_collection[path]
        names = [name for name in module.exports if name[0] != "_" and not module[name].is_module]
        names.sort(key=lambda name: (name.isupper(), name[0].isupper()))  # Functions go first.
        yield f"## `{path}`\n\n{module.docstring.value}\n"
        for name in names:
            yield entry(f"{path}.{name}", module[name])
        for name in RETURNED.get(path, []):
            yield entry(module[name].name, module[name])


def main() -> None:
    logging.getLogger("griffe").addHandler(Strict(logging.WARNING))
    text = "\n".join(sections())
    if "--check" not in sys.argv:
        PAGE.write_text(text, encoding="utf-8")
    elif PAGE.read_text(encoding="utf-8") != text:
        sys.exit("docs/reference.md is out of date; run python tools/write_reference.py")


if __name__ == "__main__":
    main()
