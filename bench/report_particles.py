"""The tables of the page on many particles."""

from __future__ import annotations

from .tables import Results, cases_of, write_table

_TESTS, _PAGE = "test_particles.py::test_", "particles.md"
_PEERS = {
    "LAMMPS": "LAMMPS, `lj/cut/opt`",
    "OpenMM": "OpenMM, CPU platform",
    "GROMACS": "GROMACS, single precision",
}


def _steps(us: dict[str, float]) -> None:
    own, rows = us["fastpost, 4000, 1"], []
    for peer, label in _PEERS.items():
        if times := [t for name, t in us.items() if name.startswith(peer)]:
            rows.append([label, f"{min(times):#.3g}", f"**{min(times) / own:.2f}×**"])
    header = ["4,000 atoms, on one core", "µs", "fastpost's speed over it"]
    write_table(_PAGE, "peers", header, [["fastpost", f"{own:#.3g}", ""], *rows])
    pairs = {n: [us[f"fastpost, {n}, {threads}"] for threads in (1, 2)] for n in (4000, 108_000)}
    rows = [
        [
            f"The liquid, {n:,} atoms",
            f"{1e3 * one:.0f}",
            f"{1e3 * two:.0f}",
            f"**{one / two:.2f}×**",
        ]
        for n, (one, two) in pairs.items()
    ]
    _cores(rows)


def _cores(rows: list[list[str]]) -> None:
    write_table(_PAGE, "cores", ["one trajectory of", "one core", "two cores", "gain"], rows)


def _answers(results: Results) -> list[list[str]]:
    rows = []
    if r := results.get(_TESTS + "nist"):
        found = f"{r['mean']:.4f} ± {r['error']:.4f}, in {r['seconds']:.0f} s"
        rows.append(["The energy of each of 4,000 atoms, with `tol=0.01`", found])
    if r := results.get(_TESTS + "g_of_r"):
        apart = f"{r['apart']:.2g}, and {r['errors']:.1f} standard errors, over {r['bins']} bins"
        rows.append(["The most that g(r) differs from that of LAMMPS", apart])
    if r := results.get(_TESTS + "a_polymer"):
        seconds = f"{r['median']:.0f} s at the median, and {r['slowest']:.0f} s at the most"
        within = f"{r['within']} of 10 are within 3% of {r['long']:.2f} ± {r['stderr']:.2f}"
        rows.append(["The polymer's squared radius of gyration, with `rtol=0.03`", seconds])
        rows.append(["Those estimates, beside a long run", within])
    return rows


def write(results: Results) -> None:
    if us := results.get(_TESTS + "a_step"):
        _steps(us)
    fields = cases_of(results, _TESTS + "a_field_on_two_cores").items()
    _cores(
        [
            [k, f"{r['one']:.2f}", f"{r['two']:.2f}", f"**{r['one'] / r['two']:.2f}×**"]
            for k, r in fields
        ]
    )
    write_table(_PAGE, "answers", ["what", "measured"], _answers(results))
    memory = [
        [f"{call}, {int(atoms):,} atoms", f"{r['megabytes']:,.0f} MB"]
        for call, test in (("`time_average`", "a_run"), ("`estimate`", "an_estimate"))
        for atoms, r in cases_of(results, f"{_TESTS}memory_of_{test}").items()
    ]
    write_table(_PAGE, "memory", ["call", "peak"], memory)
