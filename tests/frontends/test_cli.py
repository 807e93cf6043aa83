import csv
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from scipy.sparse import csr_array

import fastpost as fp
from fastpost import potentials
from fastpost.frontends.cli import main
from fastpost.studies.paper import Experiments
from tests.common import SKEWED

MODEL = """
import fastpost as fp
from fastpost.potentials import Problem
print("loading")
def energy(x, k):
    return k * x[0] ** 2 / 2
def square(x):
    return x[0] ** 2
V = fp.Potential.from_energy(energy, params={"k": 1.0})
problem = Problem(V, square, [0.0])
def drift(x, k):
    return -k * x
def step(x, f, h, Q):
    return x + h * f(x + Q / 2) + Q, x + Q / 2
"""
FIELDS = """
import fastpost as fp
from fastpost.potentials import allen_cahn
print("loading")
short, long = allen_cahn(20), allen_cahn(600)
M20, M600 = (fp.Inverse(V.hessian([1.0] * V.dim, sparse=True)) for V in (short, long))
"""
SHORT = "--h 0.1 --T 1e3 --seed 0"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "fields.py").write_text(FIELDS)
    (tmp_path / "broken.py").write_text("V = 1 / 0\n")

    def run(command):
        try:
            status = main(command.split())
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return status, json.loads(out) if "--json" in command and out else out, err

    return run


@pytest.mark.parametrize("target, n", [("short", 20), ("long", 600)])
def test_a_mobility_from_a_file_is_printed_as_numbers(run, target, n):
    start = ",".join("0" * n)
    given = f"--mobility fields.py:M{n} --x0 {start} --trajectories 4 --seed 0"
    status, result, _ = run(f"tune fields.py:{target} {given} --json")
    Q, M = potentials.allen_cahn(n).hessian(np.ones(n)), result["mobility"]
    assert status == 0
    if n == 20:
        np.testing.assert_allclose(M @ Q, np.eye(n), atol=1e-10)
    else:
        parts = tuple(result["mobility_parts"][name] for name in ("data", "indices", "indptr"))
        np.testing.assert_allclose(csr_array(parts).toarray(), Q)
        assert np.shape(M) == (n,)
    numbers = ";".join(",".join(map(str, row)) for row in np.atleast_2d(M))
    again = f"--mobility {numbers} --h {result['h']} --x0 {start} --steps 200 --seed 0 --json"
    status, result, _ = run(f"average fields.py:{target} --observable x1^2 {again}")
    assert status == 0 and 0 < result["mean"] < 1


def test_a_formula_with_leading_minus_signs(run):
    status, result, _ = run(f"average -x^2/2+x^4/4+y^2 --observable -x^2 --x0 -1,-1 {SHORT} --json")
    V = fp.Potential.from_energy("-x^2/2+x^4/4+y^2")
    expected = fp.time_average(V, "-x^2", x0=[-1, -1], h=0.1, T=1e3, seed=0)
    assert status == 0 and result["final"] == expected.final.tolist()
    assert result["mean"] == pytest.approx(expected.mean)


@pytest.mark.parametrize(
    "target",
    [
        "model.py:problem --param k=2",
        "model.py:V --observable model.py:square --x0 0 --param k=2",
        "model.py:energy --observable x^2 --x0 0 --param k=2",
        "harmonic --param A=2",
        "-h*x^2 --param h=-1 --observable x^2 --x0 0",
        "harmonic --param A=2 --ensemble --trajectories 999 --method Theta(0,a=0.5,c=0.5)",
    ],
)
def test_targets(run, target):
    status, result, _ = run(f"average {target} {SHORT} --json")
    assert status == 0 and abs(result["mean"] - 0.5) < 4 * result["stderr"]


@pytest.mark.parametrize(
    "target",
    [
        "--drift -x --diffusion 1 --x0 0",
        "--drift -x,-y --diffusion 0.6,0.8;1,0 --x0 0,0",
        "--drift -x --drift x-y --diffusion [[1],[cos(y)]] --x0 0,0",
        "--drift model.py:drift --diffusion sqrt(k) --param k=0.5 --x0 0",
        "--drift -x --diffusion 1 --x0 0 --method model.py:step",
        "x^2 --mobility 1+sin(x)/4 --x0 0",
    ],
)
def test_equations(run, target):
    status, result, _ = run(f"average {target} --observable x^2 {SHORT} --json")
    assert status == 0 and abs(result["mean"] - 0.5) < 4 * result["stderr"]


def test_stratonovich_and_bounds_reach_the_equation(run):
    given = "--drift x*(1-x) --diffusion x/2 --stratonovich --bounds x=0: --observable x"
    status, result, _ = run(f"estimate {given} --tol 1e-3 --seed 0 --json")
    assert status == 0 and result["mean"] == pytest.approx(1, abs=1e-3) and result["kT"] is None


@pytest.mark.parametrize(
    ("command", "text"),
    [
        ("estimate --tol 1", "give TARGET, or --drift"),
        ("estimate --drift -x --tol 1", "needs --diffusion"),
        ("estimate harmonic --drift -x --tol 1", "replace TARGET"),
        ("estimate --drift -x,,-y --diffusion 1 --tol 1", "has an empty entry"),
        ("estimate shear-flow --kT 2 --tol 1", "kT"),
        ("first-passage harmonic --until x-2 --until -x-2 --h 0.1", "their maximum"),
        ("free-energy shear-flow --tol 1", "SDE"),
    ],
)
def test_bad_equations(run, command, text):
    status, _, err = run(command)
    assert status == 2 and text in err


def test_correlation_and_first_passage(run, tmp_path):
    command = "correlation harmonic --observable x --max-lag 6 --out c.csv --plot c.png"
    status, result, _ = run(f"{command} {SHORT} --json")
    assert status == 0 and abs(result["integral"]["mean"] - 1) < 4 * result["integral"]["stderr"]
    assert (tmp_path / "c.csv").read_text().startswith("observable,t,covariance,stderr")
    command = "first-passage --drift 1 --diffusion 1 --until x-2 --x0 0 --h 0.02 --seed 0"
    status, result, _ = run(f"{command} --out p.csv --plot p.png --json")
    assert status == 0 and abs(result["mean"] - 2) < 4 * result["stderr"]


def test_list_and_text(run):
    assert "stiff-valley" in run("list")[1] and "psk-rock" in run("list --json")[1]["methods"]
    assert " ± " in run(f"average harmonic {SHORT}")[1].splitlines()[0]
    assert "warning: the run is too short" in run("average harmonic --h 0.01 --T 1 --seed 0")[2]


def test_sample(run):
    assert run(f"sample harmonic {SHORT} --every 10 --out path.npz")[0] == 0
    assert np.load("path.npz")["x"].shape == (1, 1001, 1)


def test_sweep(run, tmp_path):
    command = "sweep model.py:problem --h 0.4,3 --method euler,post-implicit --param k=1,2 --T 3e3"
    status, result, _ = run(f"{command} --out table.csv --plot errors.png --json")
    with open("table.csv") as file:
        rows = list(csv.DictReader(file))
    assert status == 0 and list(result["axes"]) == ["method", "h", "k"]
    assert [row["status"] for row in rows].count("diverged") == 2
    assert float(rows[1]["exact"]) == pytest.approx(0.5)
    assert (tmp_path / "errors.png").read_bytes().startswith(b"\x89PNG")


def test_estimate(run):
    status, result, _ = run("estimate harmonic --tol 0.01 --seed 0 --json")
    assert status == 0 and result["converged"] and result["error"] <= 0.01
    status, result, _ = run(
        "estimate harmonic --observable abs(x) --tol 1e-9 --max-seconds 1 --json"
    )
    assert status == 1 and not result["converged"]


def test_the_coordinates_of_a_formula(run):
    target = f"{SKEWED.name.replace(' ', '')} --x0 0,0 --seed 0 --json"
    status, result, _ = run(f"estimate {target} --tol 1e-3,0 --sd-tol 0,0.05")
    expected = fp.estimate(SKEWED, x0=[0, 0], tol=[1e-3, 0], sd_tol=[0, 0.05], seed=0)
    assert status == 0 and result["mean"] == pytest.approx(expected.mean)
    assert result["tuning"]["mobility"] == expected.tuning["mobility"].tolist()
    status, result, _ = run(f"tune {target} --mobility 1,2;2,20 --trajectories 5 --noise double")
    assert result["noise"] == "double"
    assert status == 0 and result["mobility"] == [[1, 2], [2, 20]] and len(result["x0"]) == 5


def test_explanations_and_the_checkpoint_of_an_estimate(capsys, tmp_path):
    def output(line):
        assert main(line.split()) == 0
        return capsys.readouterr()

    call = f"estimate harmonic --tol 0.05 --checkpoint {tmp_path / 'file'}"
    first = json.loads(output(f"{call} --seed 0 --json --explain").out)
    assert "measuring" in first["explanation"]
    assert sum(first["parts"].values()) == pytest.approx(first["error"])
    assert "Resumed from the checkpoint" in output(f"{call} --explain").out
    assert "equilibrium (" in output("tune harmonic --seed 0 --explain").out
    assert "equilibrium (" in output("average harmonic --tune --steps 1e4 --seed 0 --explain").err
    assert "equilibrium" not in output(call).out


def test_runs_that_are_tuned_first(run):
    tuned = "model.py:problem --tune --steps 4000 --every 2 --sigma 2 --json"
    _, result, _ = run(f"average {tuned}")
    assert result["mean"] == pytest.approx(2) and result["stderr"] < 1e-6
    assert run(f"average {tuned} --seed {result['seed']}")[1]["final"] == result["final"]
    assert run(f"average {tuned} --no-control")[1]["stderr"] > 1e-3
    assert np.shape(run(f"sample {tuned}")[1]["x"]) == (32, 2001, 1)
    _, result, _ = run(f"sweep {tuned} --param k=1,2 --seed 0")
    assert np.all(abs(np.subtract(result["mean"], [2, 1])) < 4 * np.array(result["stderr"]))
    plain = run(f"sweep {tuned} --param k=1,2 --seed 0 --no-control")[1]
    assert result["stderr"] == plain["stderr"]  # Those of k=1 might add noise at k=2.
    assert max(run(f"sweep {tuned} --h 0.1,0.2 --seed 0 --exact none")[1]["stderr"]) < 1e-6


def test_exact_draws_and_no_start(run):
    assert run("draw x^2/2+(y-3)^2 --ess 500 --seed 0 --out draws.csv")[0] == 0
    draws = fp.Samples.load("draws.csv")
    assert abs(draws.x[..., 1].mean() - 3) < 4 * np.sqrt(0.5 / 500) and draws.acceptance.min() > 0.5
    assert run("draw x^2/2+(y-3)^2 --no-unbiased --seed 0 --json")[1]["acceptance"] is None
    assert run("sample x^2/2+(y-3)^2 --unbiased --steps 500 --seed 0 --json")[1]["acceptance"]
    assert run("estimate x^2/2+(y-3)^2 --unbiased --tol 0.1 --seed 0 --json")[1]["converged"]
    status, _, error = run("draw x^2/2")
    assert status == 2 and "--out" in error


def test_paper(run, tmp_path, monkeypatch):
    """bench/test_paper.py runs the rest, which take a minute to compile."""
    for name in ("nonlinear", "spring"):
        monkeypatch.setattr(Experiments, name, Experiments.linear)
    assert run("paper --quick --out figures")[0] == 0
    assert len(list(tmp_path.glob("figures/*.png"))) == 2
    with open("figures/coupled-quadratic-eps-1.csv") as file:
        row = next(
            r for r in csv.DictReader(file) if (r["method"], r["h"]) == ("implicit-euler", "0.5")
        )
    assert abs(float(row["mean"]) - 1.7323308) < 4 * float(row["stderr"])


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("average x^4 --observable x --x0 3 --h 0.5 --T 100", 1, "diverged"),
        (f"average curved-wel {SHORT}", 2, "Did you mean 'curved-well'"),
        (f"average 2x --observable x --x0 0 {SHORT}", 2, "column 2"),
        (f"average x^2 --x0 0 {SHORT}", 2, "--observable"),
        (f"average x^2 --observable x {SHORT}", 2, "--x0"),
        (f"average harmonic --param B=1 {SHORT}", 2, "not in params"),
        (f"average harmonic --method eulr {SHORT}", 2, "Did you mean 'euler'"),
        (f"average harmonic --method exit(1) {SHORT}", 2, "will not do"),
        (f"average x^2 --observable x --x0 0 --param kT=2 {SHORT}", 2, "give --kT"),
        ("average harmonic --T 1", 2, "give --h, or --tune"),
        ("average harmonic --T 1 --tune --checkpoint run.npz", 2, "give --seed"),
        (f"average harmonic {SHORT} --noise half", 2, "invalid choice"),
        (f"average harmonic {SHORT} --mobility model.py:M", 2, "names nothing in that file"),
        (f"average harmonic {SHORT} --mobility model.py:square", 2, "mobility"),
        (f"average harmonic {SHORT} --mobility a.pyc", 2, "mobility"),
        (f"average harmonic {SHORT} --mobility -1", 2, "not positive definite"),
        (f"average harmonic {SHORT} --ensemble --every 2", 2, "not allowed with"),
        ("average harmonic --h -1 --T 1", 2, "h=-1"),
        ("average harmonic --h one --T 1", 2, "not a number"),
        (f"average missing.py:V {SHORT}", 2, "no file"),
        (f"average model.py:W {SHORT}", 2, "V, problem"),
        (f"average broken.py:V {SHORT}", 2, "line 1: `V = 1 / 0`"),
        (
            "sample harmonic --h 1 --T 1e15 --every 1e15 --out nowhere/path.npz",
            2,
            "cannot be written",
        ),
        ("sample harmonic --h 1 --T 1e15 --every 1e15 --out path.txt", 2, ".npz"),
        ("sweep harmonic --h 1,2 --T 1e15 --out nowhere/table.csv", 2, "cannot be written"),
        ("sweep harmonic --h 1,2 --T 1e15 --plot errors.xyz", 2, ".png"),
        ("paper --out model.py", 2, "cannot be made"),
    ],
)
def test_failures(run, command, status, message):
    found, out, err = run(command)
    assert (found, out) == (status, "") and message in err and "Traceback" not in err


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM])
def test_signals_print_the_result_so_far(tmp_path, sent):
    path = tmp_path / "checkpoint"
    command = [sys.executable, "-m", "fastpost", "average", "harmonic", "--h", "0.1", "--T", "1e12"]
    with subprocess.Popen(
        [*command, "--json", "--checkpoint", path],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not (path.exists() and os.path.getsize(path) > 12_000):
            time.sleep(0.05)  # Until it holds the cells of a run that is under way.
        process.send_signal(sent)
        out, err = process.communicate(timeout=60)
    result = json.loads(out)
    assert process.returncode == 130 and b"Traceback" not in err
    assert abs(result["mean"] - 1) < 6 * result["stderr"]  # Its seed and length are not fixed.


@pytest.mark.parametrize(
    ("target", "mean"),
    [
        ("x-2*log(x) --bounds x=0: --observable x --x0 1", 3),
        ("x^2/2+0*y --bounds x1=:0 --bounds y=-1:2*pi --observable x --x0 -1,0", -0.79788),
        ("-2*cos(x) --periodic -pi:pi --observable V --x0 9", -1.39555),
        ("model.py:problem --bounds x=0:inf --observable x --x0 1", 0.79788),
    ],
)
def test_bounds_and_periods(run, target, mean):
    status, result, _ = run(f"average {target} --h 0.02 --T 1e4 --seed 0 --json")
    assert status == 0 and abs(result["mean"] - mean) < 4 * result["stderr"]


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--bounds x=0", "COORDINATE=LOW:HIGH"),
        ("--bounds q=0:", "COORDINATE=LOW:HIGH"),
        ("--bounds x=0:y", "COORDINATE=LOW:HIGH"),
        ("--bounds y=0:", "names x2"),
        ("--bounds x=1:", "on its bounds"),
        ("--periodic x=0:1", "does not have the period"),
    ],
)
def test_bad_bounds_and_periods(run, option, message):
    status, _, err = run(f"average x^2 --observable x --x0 1 {SHORT} {option}")
    assert status == 2 and message in err


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("[0, 1]", [[0, 1]]), ("0 1", [[0, 1]]), ("(-1, 1,)", [[-1, 1]]), ("-1. 1.", [[-1, 1]]),
        ("[[0, 1], [2, 3]]", [[0, 1], [2, 3]]), ("[[0 1]\n [2 3]]", [[0, 1], [2, 3]]),
        ("[0 1; 2 3]", [[0, 1], [2, 3]]), ("[0\n 1]", [[0, 1]]),
        ("0,\n1", [[0, 1]]), ("0,5 1,5", None), ("[0, 1", None), ("", None),
    ],
)  # fmt: skip
def test_starts_as_people_type_them(text, rows, capsys):
    command = ["sample", "k²·x² + y²", "--param", "k=1", "--x0", text, "--json", "--h", "1e-300"]
    command += ["--steps", "1", "--kT", "0", "--trajectories", str(len(rows or [0]))]
    if rows is None:
        with pytest.raises(SystemExit):
            main(command)
        assert "--x0" in capsys.readouterr().err
    else:
        assert main(command) == 0 and json.loads(capsys.readouterr().out)["final"] == rows


WELLS = "a*(x^2-1)^2+b*x --param a=25 --param b=0.5 --x0 -1 --seed 0"


def rows_of(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_free_energy_with_its_table_and_plot(run):
    command = f"free-energy {WELLS} --along x --range -1.2:1.2 --bins 24 --out F.csv --plot F.png"
    status, result, _ = run(f"{command} --json")
    assert status == 0 and result["converged"] and 25 < result["values"][12] < 25.6
    assert [float(row["free_energy"]) for row in rows_of("F.csv")] == result["values"]
    assert os.path.getsize("F.png") > 5000
    assert run(f"{command} --tol 1e-9 --max-seconds 0.5")[0] == 1
    assert "LOW:HIGH" in run(f"free-energy {WELLS} --range 1")[2]


def test_runs_under_an_umbrella(run):
    assert run(f"histogram {WELLS} --umbrella x --steps 2e5 --range -2:2 --out p.csv")[0] == 0
    share = sum(float(row["density"]) * 0.04 for row in rows_of("p.csv") if float(row["s"]) > 0)
    assert abs(share - 0.2705) < 0.04  # Four standard errors.
    status, table, _ = run(f"sweep {WELLS} --observable x --kT 1,2 --umbrella V --steps 5e4 --json")
    assert status == 0 and abs(table["mean"][0] + 0.4578) < 4 * table["stderr"][0]


def test_a_tempered_sweep_refuses_to_explain(run):
    status, _, err = run(f"sweep {WELLS} --observable x --kT 1,2 --umbrella V --T 10 --explain")
    assert status == 2 and "drop --explain" in err


def test_swept_parameters_with_the_names_of_a_column_and_of_an_option(run, tmp_path):
    swept = "--param mean=1,2 --param seed=3,4 --observable x --x0 0 --out table.csv"
    status, result, _ = run(f"sweep (x-mean-seed)^2 {swept} {SHORT} --json")
    assert status == 0 and result["seed"] == 0
    row = next(csv.DictReader((tmp_path / "table.csv").read_text("utf-8").splitlines()))
    assert [float(row[name]) for name in ("mean_param", "seed_param", "seed")] == [1, 3, 0]
    assert abs(float(row["mean"]) - 4) < 4 * float(row["stderr"])


NAMED = "rate-2*log(rate)-log(w[0]) --variable rate=Positive --variable w=simplex(2)"


def test_variables_by_name(run):
    status, found, _ = run(f"estimate {NAMED} --x0 rate=2,w=0.3,0.7 --sd-tol 0.02 --seed 0 --json")
    assert status == 0 and found["names"] == ["rate", "w[0]", "w[1]"]
    assert np.all(abs(np.subtract(found["mean"], [3, 2 / 3, 1 / 3])) < 2 * np.array(found["error"]))
    assert "bins of rate" in run(f"histogram {NAMED} --x0 rate=2 {SHORT}")[1]
    assert "w[1]" in run(f"draw {NAMED} --seed 0 --out draws.csv")[1]
    assert fp.Samples.load("draws.csv")["w"].shape[2:] == (2,)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--variable a=Postive", "Did you mean 'Positive'"),
        ("--variable a=Real(len('ab'))", "write NAME=SPACE"),
        ("--variable a=Interval(1,0)", "below high"),
        ("--variable a --variable a", "twice"),
        ("--variable a --bounds 0:1", "drop --bounds"),
        ("--variable a --x0 a=1,a=2", "name each once"),
        ("--variable a --x0 b=1", "not a variable"),
    ],
)
def test_variables_that_will_not_do(run, options, words):
    status, _, err = run(f"estimate a^2 --tol 0.1 {options}")
    assert status == 2 and words in err


@pytest.mark.parametrize(
    ("command", "exact"),
    [
        ("quantiles model.py:V --observable x --q 0.5,0.975 --sd-tol 0.05", [0, 1.959964]),
        ("response model.py:problem --to k --param k=2 --rtol 0.02", -0.25),
        ("log-partition model.py:V --kT 2 --tol 0.01", np.log(4 * np.pi) / 2),
        ("log-partition model.py:V --relative-param k=4 --tol 0.02", np.log(2)),
        ("log-partition k*x^2 --param k=2 --relative-to x^2/2 --tol 0.02", -np.log(2)),
        ("estimate model.py:V --observable x^2 --combine sqrt(4*m[0]) --tol 0.02", 2),
    ],
)
def test_more_than_means(run, command, exact):
    status, found, _ = run(f"{command} --seed 0 --json")
    assert status == 0 and found["converged"]
    assert np.all(abs(np.subtract(found["mean"], exact)) < 2 * np.array(found["error"]))


def test_an_improper_density_is_a_failed_run(run):
    status, out, err = run("log-partition (x-y)^2 --tol 0.1")
    assert status == 1 and "not converged" in out and "improper" in err
