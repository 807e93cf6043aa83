"""bench/test_derived.py measures the coverage of log Z."""

import numpy as np
import pytest
from scipy import sparse, special

import fastpost as fp
from fastpost import spaces
from fastpost.estimator.bridges.rungs import Rung, link, placed
from fastpost.model.potential import space_of
from fastpost.model.transforms.bridge import Bridge, Rungs
from fastpost.model.transforms.low_rank import LowRankMobility
from fastpost.model.transforms.mobilities import check_mobility
from tests import derived
from tests.common import DEEP_WELL, OU, QUARTIC, assert_right, unwarned, warnings_of

P = fp.Potential.from_energy


@pytest.mark.parametrize("case", [0, 2, 4, 6])
def test_it_meets_the_tolerance(case):
    result, exact, goal = derived.run("log_partition", case)
    assert_right(result, exact, 5e-7)
    assert result.error <= goal and result.tuning is None


@pytest.mark.parametrize(
    ("V", "exact"),
    [
        (lambda: OU.with_params(k=2), np.log(np.pi * 0.7) / 2),
        (lambda: P("0*x", bounds=(1, 4)), np.log(3)),
        (lambda: P("0.35*log(x*(1 - x))", bounds=(0, 1)), np.log(np.pi)),
        (
            lambda: P("-3*cos(x) + (y - sin(x))^2", periodic={0: (0, 2 * np.pi)}),
            np.log(2 * np.pi * special.i0(3 / 0.7) * np.sqrt(np.pi * 0.7)),
        ),
        (lambda: P(lambda w: 0 * w[0], variables={"w": spaces.Simplex(4)}), -np.log(6)),
    ],
    ids=["normal", "box", "poles at both bounds", "angle", "simplex"],
)
def test_jacobians_and_the_temperature_count(V, exact):
    assert_right(fp.log_partition(V(), kT=0.7, tol=0.01, seed=0), exact)


def test_wells_that_differ_only_by_their_labels_all_count():
    V = P("-log(exp(-2*((x - 2)^2 + (y + 2)^2)) + exp(-2*((x + 2)^2 + (y - 2)^2)))")
    result = fp.log_partition(V, x0=[2, -2], tol=0.1, seed=0)
    assert_right(result, np.log(np.pi))
    assert "rungs" in result.explain()


def test_a_narrow_well_far_from_the_start():
    V = P(lambda x: -np.logaddexp(-(x[0] ** 2) / 2, np.log(4) - 8 * (x[0] - 14) ** 2))
    assert_right(fp.log_partition(V, tol=0.1, seed=0), np.log(2 * np.sqrt(2 * np.pi)))


@pytest.mark.parametrize("umbrella", [None, "x"])
def test_a_well_that_only_the_other_potential_has(umbrella):
    held = DEEP_WELL + P("20*(x - 1)^2")
    exact = np.log(fp.quadrature(DEEP_WELL, "exp(-20*(x - 1)^2)"))
    result = fp.log_partition(held, DEEP_WELL, x0=1, tol=0.05, umbrella=umbrella, seed=0)
    assert_right(result, exact)


def test_two_potentials_that_barely_overlap():
    far = P("1e16*(x - 50)^4/4")
    result = fp.log_partition(QUARTIC, far, tol=0.01, seed=0)
    assert_right(result, np.log(1e4))
    assert "Moved and scaled" in result.explain()


def test_two_that_cannot_be_joined_in_time(ticks):
    V, W = P("(x - y)^2"), P("(x - y - 1000)^2")
    result, text = warnings_of(fp.log_partition, V, W, tol=0.1, seed=0, max_seconds=3)
    assert not result.converged and "barely overlap" in text and np.isnan(result.mean)


def test_both_may_be_flat_in_one_direction():
    V = P("(x - y)^2")
    assert_right(fp.log_partition(V, 4 * V + 1, tol=0.02, seed=0), 1 + np.log(2))
    _, text = warnings_of(fp.log_partition, V, P("(x - y)^2 + x^2"), tol=0.1, seed=0)
    assert "flat in a direction where the other is not" in text


@pytest.mark.parametrize(
    ("energy", "bounds"),
    [
        ("(x - y)^2", None),
        ("log(1 + x^2)/2", None),
        ("log(1 + x^2 + y^2)", None),
        ("x^2 - x^3/10", None),
        ("log(x) + x", (0, None)),
    ],
)
def test_an_improper_density(energy, bounds):
    result, text = warnings_of(fp.log_partition, P(energy, bounds=bounds), tol=0.1, seed=0)
    assert not result.converged and np.isnan(result.mean) and "improper" in text


def test_mass_that_is_cut_off_at_a_bound():
    V = P("0.9*log(1 - x)", bounds=(0, 1))
    assert "cut off at a bound" in warnings_of(fp.log_partition, V, tol=0.02, seed=0)[0].reason


@pytest.mark.parametrize(
    ("arguments", "keywords", "text"),
    [
        ((fp.Potential(lambda x: x, dim=1),), {}, "Z needs the energy of V"),
        ((OU, P("x^2 + y^2")), {}, "the same dim"),
        ((OU, P("x", bounds=(0, 1))), {}, "other bounds"),
        ((OU, "x^2"), {}, "relative_to='x\\^2' is not a potential"),
        ((OU,), {"method": "post-implicit"}, "give an explicit method"),
        ((OU,), {"tol": None}, "give a tolerance: tol or rtol"),
    ],
)
def test_bad_input(arguments, keywords, text):
    with pytest.raises((TypeError, ValueError), match=text):
        fp.log_partition(*arguments, **{"tol": 0.1} | keywords)


@unwarned
def test_the_bridge_against_its_formula():
    """The kernel takes the path of one traced energy. Where one end is NaN, the other is felt."""
    rungs, A = Rungs(np.array([0, 0.3, 1]), np.array([0.2, -1, 0.5])), P("x - 3*log(x)")

    def mixture(x):
        ends = A.energy(x) / 2, OU.energy(x) / 2
        terms = rungs.g - rungs.shares * ends[0] - (1 - rungs.shares) * ends[1]
        return -2 * special.logsumexp(terms)

    U, twin = Bridge(A, OU, space_of(OU), 2.0).potential(rungs), P(mixture, dim=1)
    run = {"x0": 3, "h": 0.01, "steps": 20, "kT": 2, "seed": 0}
    assert U.energy(1.5) == pytest.approx(twin.energy(1.5), rel=1e-12)
    assert fp.sample(U, **run).x == pytest.approx(fp.sample(twin, **run).x, rel=1e-10)
    assert U.gradient(-2.0) == pytest.approx(-2) and U.energy(-2.0) == pytest.approx(2 - 0.4)


def test_rungs_join_normal_densities_20_sd_apart():
    rng = np.random.default_rng(0)

    def rung(share, points=None):
        x = rng.normal(20 * share, 1, 4000)
        return Rung.of(share, np.stack([(x - 20) ** 2 / 2 + 5, x**2 / 2], axis=1), x)

    assert link(rung(0), rung(1)).log_overlap < -20
    rungs, overlap = placed((rung(0), rung(1)), rung)
    exact = 200 * rungs.shares * (1 - rungs.shares) + 5 * rungs.shares
    # Each link has a standard error of under 0.035.
    assert overlap >= 0.35 and rungs.g == pytest.approx(exact, abs=4 * 0.035 * len(exact) ** 0.5)


def test_the_volume_of_each_form_of_mobility():
    Q = np.array([[2.0, -1, 0], [-1, 3, 1], [0, 1, 4]])
    low_rank = LowRankMobility(np.array([1.0, 2, 3]), np.array([[0.6, 0.8, 0]]), np.array([5.0]))
    given = [check_mobility(M, 3) for M in (Q, np.diag(Q), fp.Inverse(sparse.csr_array(Q)))]
    for mobility in (low_rank, *given):
        assert mobility.log_volume == pytest.approx(np.linalg.slogdet(mobility.matrix_factor())[1])
