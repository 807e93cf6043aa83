"""Writes the benchmarks' tables and charts into docs/, between their marker comments."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import fastpost as fp
from fastpost.results.plots.style import method_style

from . import (
    report_barriers,
    report_derived,
    report_estimates,
    report_fields,
    report_hard,
    report_molecules,
    report_particles,
    report_pymc,
    report_sde,
)
from .tables import DOCS, MEAN, Results, Rows, cases_of, column, geometric_mean, write_table
from .workloads import WORKLOADS

_PAPER = list(fp.METHODS)[:8]
# A test, its figure, and the row that it fills.
_FEATURES = [
    *(
        (
            f"from_energy[{load.problem}]",
            "ratio",
            f"`from_energy` over hand-written derivatives, `{load.problem}`",
            "{:.2f}×",
        )
        for load in WORKLOADS[1:]
    ),
    ("numpy_style", "ratio", "A NumPy-style gradient over a loop, `spring`", "{:.2f}×"),
    (
        "seven_atoms_from_their_energy",
        "seconds",
        "Seven atoms, from their energy to an implicit result, cold",
        "{:.0f} s",
    ),
    (
        "ten_times_the_points",
        "time",
        "`allen_cahn`, 10,000 points over 1,000: time a step",
        "{:.1f}×",
    ),
    ("ten_times_the_points", "memory", "The same: memory", "{:.1f}×"),
    ("40_temperatures", "ratio", "10 trajectories at 40 temperatures, over 400 at one", "{:.2f}×"),
    *(
        (
            f"copies_that_never_meet[{load.method}]",
            "ratio",
            f"V = 0, with segments over without, `{load.method}`",
            "{:.2f}×",
        )
        for load in WORKLOADS[:2]
    ),
    *(
        (
            f"a_call_of_10_steps[{load.method}]",
            "ms",
            f"A repeated call of 10 steps, `{load.method}`",
            "{:.2f} ms",
        )
        for load in WORKLOADS[:2]
    ),
    *(
        ("memory", steps, f"Peak memory of a process, {steps} steps", "{:.0f} MB")
        for steps in ("1e7", "1e9")
    ),
    (
        "progress_and_checkpoints",
        "percent",
        "Progress and checkpoints, in a run of 30 s",
        "{:.2f}%",
    ),
    ("two_workers", "ratio", "The speed of two Dask workers over one", "{:.2f}×"),
    (
        "the_cost_of_post_thermal",
        "ratio",
        "A step of `post-thermal` over `post-implicit`, `stiff-valley`",
        "{:.2f}×",
    ),
    (
        "newton_in_1e8_steps[stiff-valley-0.05]",
        "failures",
        "Newton failures in 1e8 steps, `stiff-valley`, h = 0.05",
        "{}",
    ),
    ("newton_in_1e8_steps[curved-well-0.4]", "failures", "The same, `curved-well`, h = 0.4", "{}"),
]


def _steps(results: Results) -> None:
    ours = cases_of(results, "test_steps.py::test_fastpost")
    peers = {name: cases_of(results, f"test_steps.py::test_{name}") for name in ("jax", "numba")}
    times, threads = [], []
    for load, r in ours.items():
        others = [f"{peer[load]['ns']:,.0f}" if load in peer else None for peer in peers.values()]
        gains = [f"{r[k]:.3g} (**{r['yardstick'] / r[k]:.1f}×**)" for k in ("256 on 1", "1 on 1")]
        times.append([load, *others, f"{r['yardstick']:,.0f}", *gains])
        threads.append([load, *(f"{r[f'{m} on 1'] / r[f'{m} on 2']:.2f}×" for m in (256, 1))])
    columns = ["256 trajectories", "one trajectory"]
    write_table("performance.md", "steps", ["workload", "JAX", "plain numba", "C", *columns], times)
    write_table("performance.md", "threads", ["workload", *columns], threads)
    rows = [
        [name, f"{r['many']:,.0f}", f"{r['one']:,.0f}", f"**{r['one'] / r['many']:.2f}×**"]
        for name, r in cases_of(results, "test_one_trajectory.py::test_one_trajectory").items()
    ]
    write_table("performance.md", "alone", ["problem", *columns, "ratio"], rows)


def _accuracy(results: Results) -> None:
    names = {"fastpost": "fastpost {}", "diffrax": "Diffrax {}", "blackjax": "BlackJAX MALA"}
    found = {
        label.format(case): r
        for test, label in names.items()
        for case, r in cases_of(results, f"test_accuracy.py::test_{test}").items()
    }
    if not found:
        return

    def ranked(rows: Rows) -> Rows:
        seconds = column(rows, 3)
        return [[*rows[k][:4], f"{seconds[k] / seconds.min():,.1f}×"] for k in seconds.argsort()]

    header = ["sampler", "ns a step", "best h", "seconds", "over the best"]
    measured = (
        [name, f"{r['ns']:.3g}", f"{r['h']:.2g}", f"{r['seconds']:.3g}", ""]
        for name, r in found.items()
    )
    rows = write_table("performance.md", "accuracy", header, measured, ranked)
    order, seconds = [row[0] for row in rows], column(rows, 3)
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    ax = figure.subplots()
    colours = [method_style(n[9:])["color"] if n.startswith("fastpost") else "0.8" for n in order]
    ax.bar_label(ax.barh(order, seconds, color=colours), fmt="%.3g", padding=3)
    ax.set(xscale="log", xlabel="seconds to a relative error of 1e-3 on curved-well, on one thread")
    ax.set_xlim(seconds[0] / 3, seconds[-1] * 4)
    ax.invert_yaxis()
    figure.savefig(DOCS / "figures" / "accuracy.png", dpi=110)


def _errors_in_time(
    points: list[dict[str, float]], variance: float, seconds: Any, doubt: float, trusted_h: float
) -> Any:
    """The least error over h. A bias counts less `doubt` standard errors.

    Runs at tiny h are too short to show theirs. Up to `trusted_h` it is taken as 0.
    """
    errors = [np.full(len(seconds), np.inf)]
    for p in points:
        if "error" in p or p["h"] <= trusted_h:
            bias = max(abs(p.get("error", 0)) - doubt * p.get("stderr", 0), 0)
            errors.append(np.sqrt(bias**2 + variance * p["cost"] / (p["h"] * seconds)))
    return np.min(errors, axis=0)


def _stiff(results: Results) -> None:
    found = cases_of(results, "test_stiff.py::test_every_method")
    if not found:
        return
    figure, rows = Figure(figsize=(11, 7.4), layout="constrained"), []
    seconds = np.geomspace(1e-3, 1e4, 701)
    for (K, methods), (top, bottom) in zip(
        found.items(), figure.subplots(2, 3, sharey="row").T, strict=False
    ):
        variance, soonest = methods["post-thermal"][1]["variance"], {}
        for method, points in methods.items():
            style = {**method_style(method), "ms": 5, "lw": 1.1}
            if measured := [(p["h"], abs(p["error"]), p["stderr"]) for p in points if "error" in p]:
                top.errorbar(*np.transpose(measured), elinewidth=0.6, **style)
            resolved = 2 / (2e6 + 10 * float(K))
            errors = _errors_in_time(points, variance, seconds, 2, resolved)
            bottom.loglog(seconds, errors, markevery=70, label=method, **style)
            # The table gives every doubt to the rivals.
            benefit = (0, 0.0) if method == "post-thermal" else (2, np.inf)
            errors = _errors_in_time(points, variance, seconds, *benefit)
            soonest[method] = seconds[errors <= 0.02].min(initial=np.inf)
        top.set(
            xscale="log",
            yscale="log",
            xlabel="step size $h$",
            ylim=(1e-3, 2),
            title=f"K = {float(K):g}",
        )
        bottom.set(xlabel="run time in seconds", ylim=(1e-3, 1))
        rival, ours = min(_PAPER, key=soonest.__getitem__), soonest["post-thermal"]
        rows.append(
            [
                f"{float(K):g}",
                f"{ours:.2g} s",
                f"`{rival}`, {soonest[rival]:.2g} s",
                f"{soonest[rival] / ours:.2g}×",
            ]
        )
    figure.axes[0].set_ylabel("relative error in the mean of $x_1^2$")
    figure.axes[3].set_ylabel("root-mean-square error at the best $h$")
    figure.legend(*figure.axes[3].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    header = ["K", "`post-thermal`", "the paper's best, at the least", "ratio"]
    if len(write_table("stiff.md", "soonest", header, rows)) == len(rows):  # It has every K.
        figure.savefig(DOCS / "figures" / "stiff.png", dpi=100)


def _models(results: Results) -> None:
    found = cases_of(results, "test_models.py::test_posterior")
    rows = [
        [
            f"`{name}`", f"{r['jax']:,.0f}",
            *(f"{r[k]:,.0f} (**{r['jax'] / r[k]:.1f}×**)" for k in ("ours", "rows")),
            f"{r['step']:,.0f}", f"{r['cold']:.1f} s",
        ]
        for name, r in found.items()
    ]  # fmt: skip

    def with_mean(rows: Rows) -> Rows:
        return [*rows, [MEAN, "", *(f"**{geometric_mean(rows, k):.1f}×**" for k in (2, 3)), "", ""]]

    header = ["posterior", "JAX", "fastpost", "every row", "step", "cold"]
    write_table("performance.md", "posteriors", header, rows, with_mean)
    first = cases_of(results, "test_models.py::test_first_result_against_rows")
    rows = [
        [
            errors, f"{first[errors]['ratio']:.2f}×", f"{r['time']:.1f}×",
            f"{r['memory']:.1f}×, to {r['megabytes']:.0f} MB",
        ]
        for errors, r in cases_of(results, "test_models.py::test_ten_times_the_rows").items()
        if errors in first
    ]  # fmt: skip
    header = [
        "errors",
        "first result, 100,000 rows over 100",
        "a step, a million rows over 100,000",
    ]
    write_table("performance.md", "rows", [*header, "memory, the same"], rows)


def _checks(results: Results) -> None:
    rows = [
        [
            r["case"], f"{r['run']:.1f} s", f"{1e3 * r['checks']:.0f} ms",
            f"**{r['checks'] / r['run']:.1%}**", f"{1e3 * r['again']:.2f} ms",
        ]
        for r in cases_of(results, "test_checks.py::test_checks").values()
    ]  # fmt: skip
    header = ["run", "its time", "checks", "share", "in a repeated call"]
    write_table("performance.md", "checks", header, rows)
    alarms = results.get("test_checks.py::test_false_alarms_of_the_coverage_problems", {})
    rows = [[kind, r["runs"], r["right"], r["warned"]] for kind, r in alarms.items()]
    write_table("performance.md", "alarms", ["run", "runs", "right", "right, and warned"], rows)
    cells = results.get("test_checks.py::test_cells_of_a_histogram")
    rows = (
        [["A histogram with its cells, over one without", f"{cells['ratio']:.3f}×"]]
        if cells
        else []
    )
    write_table("performance.md", "cells", ["in the kernel", "measured"], rows)


def write(results: Results) -> None:
    _checks(results)
    _models(results)
    _steps(results)
    _accuracy(results)
    _stiff(results)
    features = {k.removeprefix("test_features.py::test_"): v for k, v in results.items()}
    rows = [
        [row, form.format(features[test][key])]
        for test, key, row, form in _FEATURES
        if test in features
    ]
    write_table("performance.md", "features", ["what", "measured"], rows)
    starts = cases_of(results, "test_features.py::test_first_result").items()
    rows = [[name, f"{r['cold']:.1f} s", f"{r['warm']:.1f} s"] for name, r in starts]
    write_table("performance.md", "start", ["problem", "empty cache", "second process"], rows)
    report_estimates.write(results)
    report_molecules.write(results)
    report_particles.write(results)
    report_barriers.write(results)
    report_fields.write(results)
    report_hard.write(results)
    report_pymc.write(results)
    report_derived.write(results)
    report_sde.write(results)
