"""The tables of the page on molecules."""

from __future__ import annotations

from .tables import Results, cases_of, write_table

_TESTS = "test_molecules.py::test_"
_MEDIA = {"vacuum": "in vacuum", "solvent": "in implicit solvent"}


def _shown(time: float) -> str:
    return f"{time:,.0f}" if time > 99 else f"{time:#.3g}"


def _steps(results: Results) -> None:
    found = {
        f"{r['atoms']} atoms {_MEDIA[case.split('-')[-1]]}": r["us"]
        for case, r in cases_of(results, _TESTS + "a_step_of_alanine").items()
    }
    if liquid := results.get(_TESTS + "a_step_of_the_liquid"):
        found["The liquid"] = liquid["us"]
    rows = []
    for name, r in found.items():
        peers = [min(t for k, t in r.items() if k.startswith(p)) for p in ("Reference", "CPU")]
        ours = [f"{_shown(r[k])} (**{min(peers) / r[k]:.1f}×**)" for k in ("plain", "tuned")]
        rows.append([name, *map(_shown, peers), *ours])
    header = ["system", "OpenMM, Reference", "OpenMM, CPU", "fastpost", "fastpost, tuned"]
    write_table("molecules.md", "steps", header, rows)


def write(results: Results) -> None:
    _steps(results)
    first: dict[int, dict[str, str]] = {}
    for medium in _MEDIA:
        for case, r in cases_of(results, _TESTS + "first_result").items():
            if medium in case:
                first.setdefault(r["atoms"], {})[medium] = f"{r['seconds']:.1f} s"
    cells = [[f"{atoms:,}", *map(times.get, _MEDIA)] for atoms, times in sorted(first.items())]
    write_table("molecules.md", "first", ["atoms", *_MEDIA.values()], cells)
    memory = cases_of(results, _TESTS + "memory_of_the_liquid")
    if memory and (nist := results.get(_TESTS + "nist_liquid")):
        rows = [
            ["`estimate`, with `tol=0.01`", f"{nist['mean']:.4f} ± {nist['error']:.4f}"],
            ["Its time, on two cores", f"{nist['seconds']:.0f} s"],
            *([f"Peak memory, `{k}`", f"{m['megabytes']:.0f} MB"] for k, m in memory.items()),
        ]
        write_table("molecules.md", "liquid", ["what", "measured"], rows)
