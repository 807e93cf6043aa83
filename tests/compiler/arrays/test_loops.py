"""Long Python loops, which are traced once, against the same functions in plain Python."""

import math
import types

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import fastpost as fp
from fastpost.compiler.tracing import traced
from fastpost.model.potential import function_of, hessian_layout
from tests.common import (
    assert_derivatives,
    assert_like_numpy,
    assert_same_in_one_lane,
    assert_within,
)

N = 700
RNG = np.random.default_rng(0)
Y, TIMES, X = RNG.normal(size=N), RNG.exponential(size=N).round(2), RNG.normal(size=(N, 4))
COUNTS, EVENT = RNG.poisson(2, N), RNG.random(N) < 0.7
GAPPY, LISTED = np.where(RNG.random(N) < 0.1, np.nan, Y), Y.tolist()
TABLE = pd.DataFrame({"y": Y, "k": COUNTS})
POINT = np.array([0.3, 0.5, 0.2, 0.7])


def hidden_markov(x):
    move = np.log(np.array([[x[0], 1 - x[0]], [x[1], 1 - x[1]]]))
    state = np.zeros(2)
    for y in Y:
        state = special.logsumexp(state[:, None] + move, axis=0) + stats.norm.logpdf(y, x[2:], 1)
    return -special.logsumexp(state)


def scaled_markov(x):
    move, chances, total = np.array([[x[0], 1 - x[0]], [x[1], 1 - x[1]]]), np.array([1.0, 0.0]), 0
    for t in range(N):
        chances = chances @ move * stats.poisson.pmf(COUNTS[t], 4 * x[2:])
        total += np.log(chances.sum())
        chances /= chances.sum()
    return -total


def markov_in_a_table(x):
    alpha = np.zeros((N, 3))
    for t in range(N):
        for j in range(3):
            before = 0 if t == 0 else np.logaddexp.reduce(alpha[t - 1] - (x[:3] - x[j]) ** 2)
            alpha[t][j] = before - (Y[t] - x[j]) ** 2
    return -alpha[-1].sum() + x[3] * alpha[N // 2, 1]


def markov_in_lists(x):
    alpha = [0.0, 0.0]
    for y in Y:
        new = []
        for j in range(2):
            new.append(np.logaddexp(alpha[0] - x[j], alpha[1] - x[1 - j]) - (y - x[2 + j]) ** 2)
        alpha = new
    return -alpha[0]


def many_states(x):
    grid, p, total = np.linspace(-2, 2, 40), np.full(40, 1 / 40), 0.0
    move = special.softmax(-((grid[:, None] * x[0] - grid) ** 2) / x[1], axis=1)
    for y in Y[:100]:
        p = p @ move * np.exp(-((y - x[2] - x[3] * grid) ** 2))
        total, p = total + np.log(p.sum()), p / p.sum()
    return -total


def garch(x):
    h = np.empty(N)
    h[0] = 1
    for t in range(1, N):
        h[t] = x[0] + x[1] * h[t - 1] + x[2] * (Y[t - 1] - x[3]) ** 2
    return -stats.norm.logpdf(Y, x[3], np.sqrt(h)).sum()


def appended(x):
    errors = [0.0, 0.0]
    for t in range(2, N):
        errors.append(LISTED[t] - x[0] * LISTED[t - 1] - x[1] * errors[-1] - x[2] * errors[t - 2])
    return np.sum(np.array(errors[2:]) ** 2) + sum(errors) * x[3] + errors[5]


def assigned_list(x):
    level = [x[0]] * N
    for t in range(1, N):
        level[t] = x[1] * level[t - 1] + x[2] * math.sin(Y[t]) + x[3]
    return np.var(np.array(level))


def kalman_with_gaps(x):
    mean, variance, total, seen = x[0], 1.0, 0.0, 0
    for y in GAPPY:
        mean, variance = x[1] * mean, x[1] ** 2 * variance + x[2]
        if np.isnan(y):
            continue
        seen += 1
        total -= stats.norm(mean, np.sqrt(variance + x[3])).logpdf(y)
        gain = variance / (variance + x[3])
        mean, variance = mean + gain * (y - mean), (1 - gain) * variance
    return total / seen + np.zeros(seen).sum()


def kalman_with_matrices(x):
    mean, P, total, eye = np.zeros(5), np.eye(5), 0, np.eye(5)
    for t in range(5, 30):
        S = P + x[0] * eye + x[1]
        total -= stats.multivariate_normal.logpdf(Y[t - 5 : t], mean, S)
        gain = P / np.trace(S)
        mean, P = x[2] * (mean + gain @ (Y[t - 5 : t] - mean)), P * (1 - gain) + x[3] * eye
    return total


def lagged(x):
    before, total, time, k = 0.0, 0.0, 0.0, 0
    for t, (y, count) in enumerate(zip(Y, COUNTS, strict=True)):
        total += (y - x[0] * before - x[int(count) % 4] * np.cos(time) - X[k, 0] * x[1]) ** 2 / (
            t + 1
        )
        before, time, k = y, time + 0.1, k + (count > 2)
    return total


def backwards(x):
    value = x[0]
    for t in reversed(range(N)):
        value = np.tanh(x[1] * value + X[t] @ x) + max(Y[t], 0) * x[2]
    return value * t + value


def in_an_object(x):
    state, totals = types.SimpleNamespace(level=x[0]), {"squares": 0.0}
    for y, k in zip(TABLE.y, TABLE["k"], strict=True):
        totals["squares"] += (y - state.level) ** 2 + stats.poisson.logpmf(k, 2.0)
        state.level += x[1] * (y - state.level) + x[2] * x[3]
    return totals["squares"]


def grouped(x):
    sums = np.zeros(20)
    for i in range(N):
        sums[COUNTS[i]] += np.sin(X[i] @ x)
    return sums @ sums


def cox_by_masks(x):
    eta, total = X @ x, 0.0
    for i in range(N):
        if EVENT[i]:
            total -= eta[i] - special.logsumexp(eta[TIMES[i] <= TIMES])
    return total


def cox_by_slices(x):
    return -sum(X[i] @ x - np.log(np.exp(X[i:] @ x).sum()) for i in np.flatnonzero(EVENT))


def cox_by_a_list(x):
    risk = np.exp(X @ x)
    sums = np.array([np.sum(risk[t <= TIMES]) for t in TIMES])
    return -np.sum(np.log(risk / sums)[EVENT])


def hawkes(x):
    t, total = np.cumsum(TIMES), 0.0
    for i in range(N):
        total -= np.log(x[0] + x[1] * np.sum(np.exp(-x[2] * (t[i] - t[:i])))) * x[3]
    return total


def diffusion(x):
    u = np.sin(np.linspace(0, 3, 50) * x[0])
    for _ in range(300):
        padded = np.concatenate([[x[1]], u, [x[2]]])
        u = u + 0.4 * x[3] * (padded[2:] - 2 * u + padded[:-2]) - 0.01 * u**3
    return u @ u


def series_of_series(x):
    total = 0
    for column in X.T[:2]:
        level = x[0]
        for y in column:
            total, level = total + (y - level) ** 2, level + x[1] * np.tanh(y - level) + x[2] * x[3]
    return total


ROLLED = [
    hidden_markov, scaled_markov, markov_in_a_table, markov_in_lists, many_states, garch, appended,
    assigned_list, kalman_with_gaps, kalman_with_matrices, lagged, backwards, in_an_object, grouped,
    cox_by_masks, cox_by_slices, cox_by_a_list, hawkes, diffusion, series_of_series,
]  # fmt: skip


def loops_of(V):
    return function_of(V, "energy").recording(V.params).loops


@pytest.mark.parametrize("energy", ROLLED)
def test_loops_that_are_rolled(energy):
    V = assert_like_numpy(energy, POINT)
    assert loops_of(V).rolled and not loops_of(V).refused
    assert_same_in_one_lane(V, POINT, "gradient")


def broken_off(x):
    total = 0
    for y in Y:
        total += np.tanh(x[0] * total + y) * x[1] + x[2] * x[3]
        if y > 2.5:
            break
    return total


def with_a_dict_of_rates(x):
    rates, total = {k: x[k % 4] * k for k in range(N)}, 0
    for k in range(N):
        total += np.sin(rates[k] + Y[k]) ** 2
    return total


def with_a_hidden_counter(x):
    counter, total = iter(range(2 * N)), 0
    for y in Y:
        total += (y - x[0] - x[1] * x[2] * x[3]) ** 2
        next(counter)
    return total / next(counter)


def through_a_bound_method(x):
    values = [x[0]]
    keep = values.append
    for y in Y:
        keep(np.tanh(x[1] * y + x[2]) * x[3])
    return np.sum(np.array(values) ** 2)


def with_an_alias(x):
    old = new = x[:2] * 1
    for y in Y[:300]:
        new[0] = np.tanh(old[1] * x[2] + y)
        new[1] = np.tanh(old[0] * x[3] - y)
        old, new = new[:], new[:]
    return old.sum()


def with_text(x):
    total, label = 0, ""
    for y in Y:
        total += np.sin(x[len(label) % 4] * y) ** 2
        label += "a"
    return total


@pytest.mark.parametrize(
    "energy",
    [broken_off, with_a_dict_of_rates, with_a_hidden_counter, through_a_bound_method, with_an_alias,
     with_text],
)  # fmt: skip
def test_loops_that_must_be_written_out(energy):
    assert not loops_of(assert_like_numpy(energy, POINT)).longest


def chain(x):
    total, before = x[0] ** 2, x[0]
    for i in range(1, len(x)):
        total += (x[i] - before) ** 2 + np.cos(x[i])
        before = x[i]
    return total


def test_a_rolled_chain_keeps_its_band():
    V = fp.Potential.from_energy(chain, dim=600)
    x = np.sin(np.arange(600.0))
    assert loops_of(V).rolled and hessian_layout(V).band == 1
    np.testing.assert_allclose(np.diagonal(V.hessian(x))[1:-1], 4 - np.cos(x[1:-1]))


def test_a_branch_on_data_keeps_the_pattern():
    parents = np.where(np.arange(1000) % 5, RNG.integers(0, 1000, 1000), -1)

    def energy(x):
        total = x @ x
        for child, parent in enumerate(parents):
            if parent >= 0:
                total += np.cos(x[child] - x[parent])
        return total

    V, x = fp.Potential.from_energy(energy, dim=1000), np.sin(np.arange(1000.0))
    assert loops_of(V).rolled and V.hessian(x, sparse=True).nnz <= 1000 + 2 * 800
    assert_derivatives(V, x)


def test_a_rolled_gradient_keeps_its_band():
    def gradient(x, out):
        for i in range(len(x) - 1):
            pull = np.sinh(x[i + 1] - x[i])
            out[i] -= pull
            out[i + 1] += pull

    V, x = fp.Potential(gradient, dim=600, bandwidth=1), np.sin(np.arange(600.0))
    np.testing.assert_allclose(np.diagonal(V.hessian(x), 1), -np.cosh(np.diff(x)))
    assert function_of(V, "hessian").recording(V.params).loops.rolled


def long_markov(x, counts):
    state = np.zeros(2)
    for k in counts:
        state = special.logsumexp(state[:, None] - np.outer(x[:2], x[2:]), axis=0)
        state = state + stats.poisson.logpmf(k, x[:2])
    return -special.logsumexp(state)


def long_garch(x, counts):
    h = [1.0]
    for k in counts[:-1]:
        h.append(x[0] + x[1] * h[-1] + x[2] * (k - x[3]) ** 2)
    return -stats.norm.logpdf(counts, x[3], np.sqrt(h)).sum()


@pytest.mark.parametrize("energy", [long_markov, long_garch])
def test_a_loop_that_is_too_long_to_compare_whole(energy):
    counts = np.resize(COUNTS, 2100)
    V = assert_like_numpy(energy, POINT, {"counts": counts})
    shorter = V.with_params(counts=counts[:900])
    assert shorter.energy(POINT) == pytest.approx(energy(POINT, counts[:900]), rel=1e-12)


def test_a_long_loop_that_cannot_be_rolled_says_why(monkeypatch):
    monkeypatch.setattr(traced, "MAX_OPERATIONS", 2000)
    with pytest.raises(ValueError, match=r"loop in `with_text` at line \d+ is written out"):
        fp.Potential.from_energy(with_text, dim=4)


def test_an_error_after_a_rolled_loop_is_the_users(monkeypatch):
    monkeypatch.setattr(traced, "MAX_OPERATIONS", 2000)
    with pytest.raises(ValueError, match="IndexError"):
        fp.Potential.from_energy(lambda x: hidden_markov(x) + x[4], dim=4)


def test_a_parameter_that_differs_between_lanes():
    def energy(x, k):
        level, total = x[0], x[0] ** 2 / 2
        for _ in range(N):
            level = level / 2 + k * np.cos(0 * level + 1) / np.cos(1) * x[0] ** 2 / 2
        return total + level

    V = fp.Potential.from_energy(energy, dim=1, params={"k": 1.0})
    run = {"x0": 0, "h": 0.05, "T": 100, "trajectories": 8, "seed": 0}
    assert_within(fp.sweep(V, "x^2", over={"k": [0.5, 1.5]}, **run), [1 / 2, 1 / 4])


def test_an_array_that_is_both_replaced_and_changed_in_place():
    def energy(x):
        sums, total = np.zeros(2), 0.0
        for t in range(N):
            if t % 20 == 19:
                sums = np.zeros(2)
            sums += Y[t] * x[:2]
            total += np.sum(sums**2)
        return total

    assert loops_of(assert_like_numpy(energy, POINT)).rolled


def late_iterator(x):
    doses, total = iter([1.0, 2.0, 3.0] * 9), 0.0
    for t in range(2100):
        total += (x[0] - (next(doses) if t > 2080 else 0)) ** 2
    return total


def late_alias(x):
    level, total = x[:2] * 1.0, 0.0
    for t in range(2100):
        before = level
        if t > 2090:
            level *= x[2]
        total += np.sin(before[0] * t)
    return total


def late_booleans(x):
    return sum(np.cos(x[0] * ((t > 2000) + (t > 2050))) for t in range(2100))


@pytest.mark.parametrize("energy", [late_iterator, late_alias, late_booleans])
def test_what_rolling_misses_in_late_turns_is_found(energy):
    V = fp.Potential.from_energy(energy, dim=4)
    assert V.energy(POINT) == pytest.approx(energy(POINT), rel=1e-12)


def test_the_longest_loops_are_compared_in_full_before_a_run(monkeypatch):
    monkeypatch.setattr(traced, "_PROMPT_TURNS", 2000)
    V = fp.Potential.from_energy(late_iterator, dim=1)
    with pytest.raises(ValueError, match=r"another when it is compiled.*In a long loop"):
        fp.sample(V, x0=0.3, h=1e-5, steps=10)
