"""Runs the docs' Python examples, and writes what each prints into the `text` block below it.

The examples of a page run in order, in one process. A plot that they save replaces the one of
that name in docs/figures/. Give pages as arguments to run only those.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = re.compile(r"(```python\n(?P<code>.*?)```\n)(?:\n```text\n(?P<shown>.*?)```\n)?", re.S)


def examples(page: Path) -> list[re.Match[str]]:
    """The reference has signatures, not examples."""
    return [] if page.stem == "reference" else list(EXAMPLE.finditer(page.read_text("utf-8")))


def printed(page: Path, folder: Path) -> list[str]:
    """What each example prints, when run in this folder. A warning of accuracy is an error."""
    strict = "import warnings, fastpost; warnings.simplefilter('error', fastpost.AccuracyWarning)\n"
    shutil.copytree(ROOT / "tests" / "data", folder / "tests" / "data")
    script = folder / "example.py"
    script.write_text(
        strict + "print(end='\\f')\n".join(e["code"] for e in examples(page)), "utf-8"
    )
    environment = {**os.environ, "MPLBACKEND": "Agg", "PYTHONUTF8": "1"}
    done = subprocess.run(
        [sys.executable, script],
        cwd=folder,
        env=environment,
        capture_output=True,
        encoding="utf-8",
        timeout=300,
    )
    if done.returncode:
        raise RuntimeError(f"an example of {page.name} failed:\n{done.stderr}")
    return done.stdout.split("\f")


def rewrite(page: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        blocks = [f"\n```text\n{text}```\n" * bool(text) for text in printed(page, Path(folder))]
        for plot in Path(folder).glob("*.png"):
            if (kept := ROOT / "docs" / "figures" / plot.name).exists():
                shutil.copy(plot, kept)
    page.write_text(EXAMPLE.sub(lambda e: e[1] + blocks.pop(0), page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    for page in filter(examples, map(Path, sys.argv[1:]) if sys.argv[1:] else PAGES):
        rewrite(page)
