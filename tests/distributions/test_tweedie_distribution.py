import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import cplm_py as cp
from cplm_py.distributions.tweedie_series import series

seeded = settings(derandomize=True, deadline=None, max_examples=120, database=None)
powers = st.floats(1.005, 1.995)


def magnitudes(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


def mixture(y, mu, phi, p, term):
    """Sum Poisson weights times term(shape, y / scale) in 40 digits, outwards from the peak."""
    with mp.workdps(40):
        y, mu, phi, p = map(mp.mpf, (y, mu, phi, p))
        rate, shape = mu ** (2 - p) / (phi * (2 - p)), (2 - p) / (p - 1)
        x, peak = y / (phi * (p - 1) * mu ** (p - 1)), max(1, int(y ** (2 - p) / (phi * (2 - p))))
        total = mp.mpf(0)
        for j, step in ((peak, 1), (peak - 1, -1)):
            while j >= 1:
                part = mp.exp(j * mp.log(rate) - rate - mp.loggamma(j + 1)) * term(j * shape, x)
                total, j = total + part, j + step
                if part < total * 1e-18 and abs(j - peak) > 5:
                    break
        return total, mp.exp(-rate)


@pytest.mark.parametrize(
    ("y", "mu", "phi", "p"),
    [
        (1e-8, 5, 1, 1.01),
        (0.3, 5, 0.05, 1.2),
        (1e4, 5, 300, 1.9),
        (6, 5, 1, 1.999),
        (1e-200, 1, 2, 1.7),
        (999, 1000, 0.0317, 1.5),  # on each side of the switch to the expansion
        (1001, 1000, 0.0316, 1.5),
        (5000, 5000, 1, 1.0001),  # a large peak that still ripples
        (1e5, 1, 0.5, 1.3),
    ],
)
def test_density_matches_a_forty_digit_series(y, mu, phi, p):
    total, _ = mixture(y, mu, phi, p, lambda a, x: mp.exp(a * mp.log(x) - x - mp.loggamma(a)))
    want = float(mp.log(total / y))
    assert cp.dtweedie(y, mu, phi, p, log=True) == pytest.approx(want, rel=1e-11, abs=1e-10)


@pytest.mark.parametrize(
    ("y", "mu", "phi", "p"),
    [(150, 5, 1, 1.2), (3000, 5, 1, 1.5), (400, 5, 1, 1.95), (1e-3, 5, 1e6, 1.5), (40, 5, 1, 1.01)],
)
def test_upper_tail_keeps_relative_precision(y, mu, phi, p):
    want, _ = mixture(y, mu, phi, p, lambda a, x: mp.gammainc(a, x, mp.inf, regularized=True))
    got = cp.ptweedie(y, mu, phi, p, lower_tail=False)
    assert got == pytest.approx(float(want), rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("y", "mu", "phi", "p"), [(0.3, 5, 0.05, 1.5), (1e-6, 5, 0.2, 1.9), (20, 100, 0.3, 1.05)]
)
def test_lower_tail_keeps_relative_precision(y, mu, phi, p):
    total, zero = mixture(y, mu, phi, p, lambda a, x: mp.gammainc(a, 0, x, regularized=True))
    assert cp.ptweedie(y, mu, phi, p) == pytest.approx(float(total + zero), rel=1e-9, abs=0)


@pytest.mark.parametrize("phi", [1.1e-5, 0.9e-5, 1e-9])
@pytest.mark.parametrize("p", [1.001, 1.5, 1.9999])
def test_tails_integrate_the_density_when_the_dispersion_is_tiny(phi, p):
    for score in (0.01, 8):
        y = 1 + score * phi**0.5
        want = integrate.fixed_quad(cp.dtweedie, y, y + 9 * phi**0.5, (1, phi, p), n=80)[0]
        assert cp.ptweedie(y, 1, phi, p, lower_tail=False) == pytest.approx(want, rel=1e-7, abs=0)


def test_limits_are_poisson_and_gamma():
    k, y, q = np.arange(12), np.array([0.01, 1, 9.0]), np.array([0.001, 0.3, 0.999])
    poisson, gamma = stats.poisson(3 / 0.1), stats.gamma(1 / 0.7, scale=3 * 0.7)
    np.testing.assert_allclose(cp.dtweedie(0.1 * k, 3, 0.1, 1), poisson.pmf(k))
    np.testing.assert_allclose(cp.ptweedie(0.1 * k, 3, 0.1, 1), poisson.cdf(k))
    np.testing.assert_allclose(cp.qtweedie(q, 3, 0.1, 1), 0.1 * poisson.ppf(q))
    np.testing.assert_array_equal(cp.qtweedie(cp.ptweedie(k, 3, 1, 1), 3, 1, 1), k)
    assert cp.dtweedie(0.15, 3, 0.1, 1) == 0
    for p in (2, 2 - 1e-9):
        np.testing.assert_allclose(cp.dtweedie(y, 3, 0.7, p), gamma.pdf(y), rtol=1e-7)
        np.testing.assert_allclose(cp.ptweedie(y, 3, 0.7, p), gamma.cdf(y), rtol=1e-7)
        np.testing.assert_allclose(cp.qtweedie(q, 3, 0.7, p), gamma.ppf(q), rtol=1e-7)
    near = cp.ptweedie(1e6 + 500.5, 1e6, 1, 1 + 1e-12)
    assert near == pytest.approx(stats.poisson(1e6).cdf(1e6 + 500), rel=1e-7)


@settings(seeded, max_examples=40)
@given(st.floats(1e-6, 1 - 1e-9), magnitudes(-3, 6), magnitudes(-3, 1), st.floats(1.02, 1.98))
def test_quantile_inverts_the_distribution_function(level, mu, phi, p):
    y = cp.qtweedie(level, mu, phi, p)
    if y == 0:
        assert level <= cp.ptweedie(1e-320, mu, phi, p)
    else:
        assert cp.ptweedie(y, mu, phi, p) == pytest.approx(level, rel=1e-7)


@seeded
@given(magnitudes(-3, 3), magnitudes(-2, 2), powers, magnitudes(-6, 6))
def test_rescaling_changes_only_units(y, phi, p, c):
    scaled = c * y, c * 2, phi * c ** (2 - p), p
    want = cp.dtweedie(y, 2, phi, p, log=True)
    assert cp.dtweedie(*scaled, log=True) + np.log(c) == pytest.approx(want, rel=1e-9, abs=1e-9)
    assert cp.ptweedie(*scaled) == pytest.approx(cp.ptweedie(y, 2, phi, p), rel=1e-8, abs=1e-300)


@settings(seeded, max_examples=400)
@given(
    magnitudes(-300, 300),
    magnitudes(-300, 300),
    magnitudes(-300, 300),
    st.one_of(
        st.floats(1, 2), magnitudes(-15, -1).flatmap(lambda e: st.sampled_from([1 + e, 2 - e]))
    ),
)
def test_any_input_gives_a_number(y, mu, phi, p):
    assert cp.dtweedie(y, mu, phi, p, log=True) < np.inf
    lower, upper = (cp.ptweedie(y, mu, phi, p, lower_tail=side) for side in (True, False))
    assert 0 <= lower <= 1 and lower + upper == pytest.approx(1)
    assert cp.rtweedie(1, mu, phi, p, seed=0)[0] >= 0


@pytest.mark.parametrize("p", [1.01, 1.3, 1.7, 1.99])
def test_rows_that_share_terms_agree_with_rows_alone(p):
    log_k = np.concatenate([np.linspace(-30, 9, 2000), [-900.0]])
    with np.errstate(all="ignore"):
        shared, alone = series(log_k, p, 2), series(log_k, np.full(len(log_k), p), 2)
    np.testing.assert_allclose(shared[0], alone[0], rtol=1e-12, atol=1e-11)
    np.testing.assert_allclose(shared[1:], alone[1:], rtol=1e-6, atol=2e-5)


@pytest.mark.parametrize("p", [1, 1.1, 1.6, 2])
def test_draws_follow_the_distribution(p):
    y = cp.rtweedie(40_000, 3, 1.2, p, seed=4)
    points = np.array([0, 0.5, 2.5, 7])
    np.testing.assert_allclose(
        (y[:, None] <= points).mean(axis=0), cp.ptweedie(points, 3, 1.2, p), atol=0.008
    )
    np.testing.assert_array_equal(y, cp.rtweedie(40_000, 3, 1.2, p, seed=4))


def test_shapes_edges_and_missing_values():
    assert cp.dtweedie(np.ones((3, 1)), [1, 2], 1, [[1.2], [1.5], [1.8]]).shape == (3, 2)
    assert isinstance(cp.ptweedie(1, 1, 1, 1.5), float)
    assert cp.dtweedie([], 1, 1, 1.5).shape == cp.qtweedie([], 1, 1, 1.5).shape == (0,)
    x = [-1, np.inf, np.nan]
    np.testing.assert_array_equal(cp.dtweedie(x, 1, 1, 1.5), [0, 0, np.nan])
    np.testing.assert_array_equal(cp.ptweedie(x, 1, 1, 1.5), [0, 1, np.nan])
    np.testing.assert_array_equal(cp.qtweedie([0, 1, np.nan], 1, 1, 1.5), [0, np.inf, np.nan])
    assert np.isnan(cp.rtweedie(2, [1, np.nan], 1, 1.5)).tolist() == [False, True]
    far = cp.qtweedie(1e-200, 5, 1, 1.5, lower_tail=False)
    assert cp.ptweedie(far, 5, 1, 1.5, lower_tail=False) == pytest.approx(1e-200, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: cp.dtweedie(1, -1, 1, 1.5), "mu must be positive"),
        (lambda: cp.ptweedie(1, 1, 0, 1.5), "phi must be positive"),
        (lambda: cp.dtweedie(1, 1, 1, 2.5), "power must be from 1 to 2"),
        (lambda: cp.qtweedie(1.5, 1, 1, 1.5), "must be a probability"),
        (lambda: cp.dtweedie([1, 2], [1, 2, 3], 1, 1.5), "matching shapes"),
        (lambda: cp.rtweedie(1, [1, 2], 1, 1.5), "one number or 1 of them"),
        (lambda: cp.dtweedie(1, 1, 1, 1.5, lgo=True), "Did you mean 'log'"),
    ],
)
def test_bad_arguments(call, words):
    with pytest.raises(cp.ArgumentError, match=words):
        call()
