"""Runs the benchmarks, and rewrites their figures in docs/. Arguments go to pytest.

A partial run such as `-k steps` replaces only the rows that it measured, so the row of a benchmark
that is gone must be deleted by hand. Some rows need the results of two benchmarks, so results are
also kept in .benchmarks/.
"""

from __future__ import annotations

import json
import subprocess
import sys
from pathlib import Path

from . import report


def main() -> int:
    root = Path(__file__).parent.parent
    latest, kept = root / ".benchmarks" / "latest.json", root / ".benchmarks" / "figures.json"
    latest.parent.mkdir(exist_ok=True)
    latest.unlink(missing_ok=True)
    command = [
        sys.executable,
        "-m",
        "pytest",
        "bench",
        f"--benchmark-json={latest}",
        "--benchmark-quiet",
    ]
    status = subprocess.run([*command, *sys.argv[1:]], cwd=root, check=False).returncode
    if not latest.exists():
        sys.exit('No benchmark ran. Check the arguments, and run pip install -e ".[bench]" first.')
    results = json.loads(kept.read_text()) if kept.exists() else {}
    for entry in json.loads(latest.read_text() or "{}").get("benchmarks", []):
        if entry["extra_info"]:
            results[entry["fullname"].removeprefix("bench/")] = entry["extra_info"]
    kept.write_text(json.dumps(results, indent=1))
    report.write(results)
    return status


if __name__ == "__main__":
    sys.exit(main())
