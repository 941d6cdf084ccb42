from dataclasses import dataclass

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from panelcount.numerics.solver import Control, halvings, line_search, maximize, maximize_each


@dataclass
class Function:
    value: object
    derivatives: object


def unbounded(size):
    return np.full(size, -np.inf), np.full(size, np.inf)


@given(st.integers(0, 10_000))
def test_bounded_least_squares_matches_nnls(seed):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(12, 5)) + 1, rng.normal(size=12)
    squares = Function(
        lambda x: -np.sum((a @ x - b) ** 2) / 2, lambda x: (a.T @ (b - a @ x), a.T @ a)
    )
    found = maximize(squares, np.ones(5), np.zeros(5), np.full(5, np.inf), Control())
    assert found.converged
    assert_allclose(found.params, optimize.nnls(a, b)[0], atol=1e-10)


def test_climbs_where_the_function_is_not_concave():
    start = np.array([-1.2, 2.5])
    rosen = Function(
        lambda x: -optimize.rosen(x), lambda x: (-optimize.rosen_der(x), optimize.rosen_hess(x))
    )
    assert np.linalg.eigvalsh(optimize.rosen_hess(start)).min() < 0
    assert_allclose(maximize(rosen, start, *unbounded(2), Control()).params, [1, 1], atol=1e-8)


def test_reports_the_direction_that_runs_to_infinity():
    function = Function(
        lambda x: -np.exp(x[0]) - x[1] ** 2,
        lambda x: (np.array([-np.exp(x[0]), -2 * x[1]]), np.diag([np.exp(x[0]), 2])),
    )
    found = maximize(function, np.ones(2), *unbounded(2), Control())
    assert found.converged
    assert_allclose(np.abs(found.flat), [[1], [0]], atol=1e-12)


def test_each_subject_reaches_its_own_mode_when_only_some_steps_overshoot():
    counts = np.array([[0.01], [1.0], [3.0], [500.0]])

    def values(u):
        return (counts * u - np.exp(u))[:, 0], np.exp(u)

    def derivatives(u, means):
        return counts - means, 1 / means[:, None]

    modes = maximize_each(values, derivatives, np.zeros((4, 1)), 1e-12)
    assert_allclose(modes.u, np.log(counts), atol=1e-11)
    assert_allclose(modes.values, (counts * np.log(counts) - counts)[:, 0])
    assert_allclose(modes.inverse[:, 0], 1 / counts)


def test_line_search_takes_the_longest_step_that_does_not_fall():
    def value(x):
        return -((x[0] - 1) ** 2)

    start, step = np.zeros(1), np.array([12.0])
    assert line_search(value, halvings(start, step, 4), value(start)) == ([1.5], -0.25)
    assert line_search(value, halvings(start, step, 3), value(start)) is None
