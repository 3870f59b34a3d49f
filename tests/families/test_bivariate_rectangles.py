"""The copulas' rectangle probabilities against mpmath, in the bulk and far out in the tails."""

import itertools

import mpmath as mp
import numpy as np
import pytest
from scipy import integrate

from cplm_py.families.count_laws import Cell, InflatedLaw, NegativeBinomialLaw, PoissonLaw
from cplm_py.families.jet import Jet
from cplm_py.families.rectangles import RECTANGLES

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

# A side is the probability below it, in it and above it. One of them is whatever is left.
SIDES = [
    (0, None, "0.1"),
    (None, "0.2", "0.3"),
    (None, "1e-3", "0.4"),
    (None, "1e-30", "0.7"),
    (None, "1e-12", "1e-13"),
    ("1e-20", "1e-19", None),
    (0, "1e-35", None),
]
#: Sides whose probabilities are too small for a float.
UNDERFLOWING = (None, "1e-330", "3e-330"), (0, "1e-330", None)


def completed(side):
    known = [None if x is None else mp.mpf(x) for x in side]
    return [1 - sum(filter(None, known)) if x is None else x for x in known]


def computed(name, theta, pairs):
    u, v = (
        Cell(*map(Jet, np.array([[float(mp.log(x)) for x in completed(s)] for s in sides]).T))
        for sides in zip(*pairs, strict=True)
    )
    return RECTANGLES[name](u, v, Jet(theta)).value


def copula(name, u, v, theta):
    if not u or not v:
        return mp.mpf(0)
    if name == "frank":
        return -mp.log1p(mp.expm1(-theta * u) * mp.expm1(-theta * v) / mp.expm1(-theta)) / theta
    if name == "clayton":
        return (u**-theta + v**-theta - 1) ** (-1 / theta)
    return mp.exp(-(((-mp.log(u)) ** theta + (-mp.log(v)) ** theta) ** (1 / theta)))


@pytest.mark.parametrize(
    ("name", "theta"),
    [
        *[("frank", theta) for theta in (-150.0, -3.0, 1e-9, 4.0, 150.0)],
        *[("clayton", theta) for theta in (1e-11, 0.3, 2.0)],
        *[("gumbel", theta) for theta in (1 + 1e-6, 1.3, 3.0)],
    ],
)
def test_archimedean_rectangles_match_the_exact_four_corners(name, theta):
    pairs = [*itertools.combinations_with_replacement(SIDES, 2)]
    pairs += [(SIDES[1], side) for side in UNDERFLOWING]
    with mp.workdps(400):
        found = computed(name, theta, pairs)
    for (first, second), got in zip(pairs, found, strict=True):
        with mp.workdps(int(50 + abs(theta) - got / 2.3)):  # the digits that the corners lose
            (u, du, _), (v, dv, _) = completed(first), completed(second)
            corners = (
                (-1) ** (i + j) * copula(name, u + i * du, v + j * dv, mp.mpf(theta))
                for i, j in itertools.product((0, 1), repeat=2)
            )
            assert got == pytest.approx(float(mp.log(sum(corners))), abs=1e-9)


def normal_rectangle(x, y, rho):
    """By adaptive quadrature over the second side, which the code does not integrate over."""
    scale = mp.sqrt(1 - mp.mpf(rho) ** 2)

    def density(t):
        low, high = ((end - rho * t) / scale for end in x)
        return mp.npdf(t) * (mp.ncdf(min(high, -low)) - mp.ncdf(min(low, -high)))

    points = mp.linspace(max(y[0], y[1] - 10), y[1], 8)
    top = max(map(density, points))
    area = integrate.quad(
        lambda t: float(density(t) / top), float(points[0]), y[1], epsrel=1e-10, epsabs=0
    )
    return mp.log(top * area[0])


@pytest.mark.parametrize(
    ("x", "y", "rho"),
    [
        ((-np.inf, 1.3), (-np.inf, 1.1), 0.4),
        ((-np.inf, 1.3), (1.1, 2.5), 0.99),
        ((-np.inf, 0.2), (-np.inf, 0.3), -0.9),
        ((0.1, 0.9), (-3.0, 4.0), 0.0),
        ((-np.inf, -1.0), (7.0, 7.4), 0.8),
        ((40.0, 40.1), (38.0, 38.2), 0.5),
        ((-9.0, -8.5), (12.0, 12.1), 0.3),
        ((0.5, 0.5 + 2**-40), (1.0, 2.0), 0.7),
    ],
)
def test_gaussian_rectangles_match_quadrature(x, y, rho):
    def cell(low, high):
        inside = mp.ncdf(min(high, -low)) - mp.ncdf(min(low, -high))
        parts = mp.ncdf(low), inside, mp.ncdf(-high)
        return Cell(*(Jet(np.array([float(mp.log(part))])) for part in parts))

    with mp.workdps(25):
        got = RECTANGLES["gaussian"](cell(*x), cell(*y), Jet(rho)).value[0]
        assert got == pytest.approx(float(normal_rectangle(x, y, rho)), abs=1e-8)


@pytest.mark.parametrize("y", [0, 3, 180, 260, 900])
def test_a_margin_keeps_the_digits_of_both_tails(y):
    log_mean, count = Jet(np.log([200.0])), np.array([float(y)])
    laws = {
        "poisson": PoissonLaw(log_mean),
        "inflated": InflatedLaw.of(PoissonLaw(log_mean), Jet(np.zeros(1))),
        "nb": NegativeBinomialLaw(log_mean, Jet(0.02)),
    }
    with mp.workdps(400):
        poisson, nb = [mp.exp(-200)], [mp.mpf(5) ** -50]
        for k in range(1, y + 1):
            poisson.append(poisson[-1] * 200 / k)
            nb.append(nb[-1] * (49 + k) * 4 / (5 * k))
        inflated = [(p + (k == 0)) / 2 for k, p in enumerate(poisson)]
        for name, terms in (("poisson", poisson), ("inflated", inflated), ("nb", nb)):
            want = [float(mp.log(x)) for x in (sum(terms[:-1]), terms[-1], 1 - sum(terms))]
            got = [x.value[0] for x in laws[name].cell(count)]
            np.testing.assert_allclose(got, want, rtol=1e-10, atol=1e-10)
