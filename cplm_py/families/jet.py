"""Values that carry their first and second derivatives: forward differentiation, row by row.

A family writes its log-likelihood with the operators and functions here and gets its derivatives
in the linear predictors. A hot family works them out by hand and passes them to `chain`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from cplm_py._types import Numbers
from cplm_py.distributions.special import LOG_2PI, trigamma

Pair = tuple[int, int]


class Jet:
    """A value with derivatives in numbered variables. Those left out are zero.

    `gradient[i]` and `hessian[i, j]` (i <= j) broadcast against `value`. `hessian` is None when
    second derivatives are not wanted, and a constant has neither. Arrays are shared between jets,
    so never change one in place.
    """

    __slots__ = ("gradient", "hessian", "value")
    __array_ufunc__ = None  # an array on the left defers to the operators here

    def __init__(
        self,
        value: Numbers,
        gradient: dict[int, Numbers] | None = None,
        hessian: dict[Pair, Numbers] | None = None,
    ) -> None:
        self.value: Numbers = np.float64(value) if isinstance(value, int | float) else value
        self.gradient = gradient or {}
        self.hessian = hessian

    @classmethod
    def variable(cls, value: Numbers, index: int, order: int) -> Jet:
        """Variable number `index`, to be differentiated `order` times (0, 1 or 2)."""
        return cls(value, {index: 1.0} if order else None, {} if order > 1 else None)

    @property
    def order(self) -> int:
        """How many derivatives it carries."""
        return 0 if not self.gradient else 1 if self.hessian is None else 2

    def map(self, function: Callable[[Numbers], Numbers]) -> Jet:
        """Apply a linear operation, such as indexing or a sum, to the value and each derivative."""
        shape = np.shape(self.value)

        def apply(part: Numbers) -> Numbers:
            return function(np.broadcast_to(part, shape))

        gradient = {i: apply(part) for i, part in self.gradient.items()}
        hessian = self.hessian and {pair: apply(part) for pair, part in self.hessian.items()}
        return Jet(function(self.value), gradient, hessian)

    def __getitem__(self, rows: Any) -> Jet:
        """Index the rows. A jet with one value for all rows stays as it is."""
        return self.map(lambda part: part[rows]) if np.ndim(self.value) else self

    def __neg__(self) -> Jet:
        return chain([self], -self.value, [-1.0])

    def __add__(self, other: Jet | Numbers) -> Jet:
        other = lift(other)
        return chain([self, other], self.value + other.value, [1.0, 1.0])

    def __sub__(self, other: Jet | Numbers) -> Jet:
        other = lift(other)
        return chain([self, other], self.value - other.value, [1.0, -1.0])

    def __rsub__(self, other: Numbers) -> Jet:
        return lift(other) - self

    def __mul__(self, other: Jet | Numbers) -> Jet:
        other = lift(other)
        product = self.value * other.value
        return chain([self, other], product, [other.value, self.value], {(0, 1): 1.0})

    def __truediv__(self, other: Jet | Numbers) -> Jet:
        return self * (other**-1 if isinstance(other, Jet) else np.divide(1.0, other))

    def __rtruediv__(self, other: Numbers) -> Jet:
        return self**-1 * other

    def __pow__(self, power: Jet | Numbers) -> Jet:
        if isinstance(power, Jet):
            return exp(power * log(self))
        return unary(
            self,
            self.value**power,
            lambda x, _: power * x ** (power - 1),
            lambda x, _, __: power * (power - 1) * x ** (power - 2),
        )

    __radd__ = __add__
    __rmul__ = __mul__


def lift(x: Jet | Numbers) -> Jet:
    """A jet as it is, and numbers as a constant."""
    return x if isinstance(x, Jet) else Jet(x)


def _times(a: Numbers, b: Numbers) -> Numbers:
    if type(a) is float and a == 1.0:
        return b
    return a if type(b) is float and b == 1.0 else a * b


def chain(
    inputs: Sequence[Jet],
    value: Numbers,
    first: Sequence[Numbers | None],
    second: Mapping[Pair, Numbers] | None = None,
) -> Jet:
    """f(inputs), given f's partial derivatives: `first[a]`, and `second[a, b]` for a <= b."""
    gradient: dict[int, Numbers] = {}
    hessian: dict[Pair, Numbers] = {}
    curved = False
    for x, slope in zip(inputs, first, strict=True):
        curved = curved or x.hessian is not None
        if slope is None:
            continue
        for i, part in x.gradient.items():
            term = _times(slope, part)
            gradient[i] = gradient[i] + term if i in gradient else term
        for pair, part in x.hessian.items() if x.hessian else ():
            term = _times(slope, part)
            hessian[pair] = hessian[pair] + term if pair in hessian else term
    if not curved:
        return Jet(value, gradient)
    for (a, b), bend in second.items() if second else ():
        others = inputs[b].gradient.items()
        for i, left in inputs[a].gradient.items() if others else ():
            scaled = _times(bend, left)
            for j, right in others:
                if a != b or i <= j:
                    term = _times(scaled, right)
                    term = 2 * term if a != b and i == j else term
                    pair = (i, j) if i <= j else (j, i)
                    hessian[pair] = hessian[pair] + term if pair in hessian else term
    return Jet(value, gradient, hessian)


def unary(
    x: Jet,
    value: Numbers,
    first: Callable[[Numbers, Numbers], Numbers],
    second: Callable[[Numbers, Numbers, Numbers], Numbers],
) -> Jet:
    """f(x), where ``first(x, f)`` and ``second(x, f, f')`` are called only if they are needed."""
    if not x.order:
        return Jet(value)
    slope = first(x.value, value)
    return chain(
        [x], value, [slope], {(0, 0): second(x.value, value, slope)} if x.order > 1 else None
    )


def _elementary(
    function: Callable[[Numbers], Numbers],
    first: Callable[[Numbers, Numbers], Numbers],
    second: Callable[[Numbers, Numbers, Numbers], Numbers],
) -> Callable[[Jet | Numbers], Jet]:
    def apply(x: Jet | Numbers) -> Jet:
        x = lift(x)
        return unary(x, function(x.value), first, second)

    return apply


def _log1mexp(x: Numbers) -> Numbers:
    return np.where(x > -0.7, np.log(-np.expm1(x)), np.log1p(-np.exp(x)))


def _log_expit(x: Numbers) -> Numbers:
    """SciPy's, in NumPy's vector instructions."""
    return np.minimum(x, 0.0) - np.log1p(np.exp(-np.abs(x)))


def _log_bell(x: Numbers) -> Numbers:
    return -(x * x + LOG_2PI) / 2


exp = _elementary(np.exp, lambda x, f: f, lambda x, f, d: f)
expm1 = _elementary(np.expm1, lambda x, f: np.exp(x), lambda x, f, d: d)
log = _elementary(np.log, lambda x, f: 1 / x, lambda x, f, d: -d * d)
log1p = _elementary(np.log1p, lambda x, f: 1 / (1 + x), lambda x, f, d: -d * d)
sqrt = _elementary(np.sqrt, lambda x, f: 0.5 / f, lambda x, f, d: -0.5 * d / x)
tanh = _elementary(np.tanh, lambda x, f: np.cosh(x) ** -2, lambda x, f, d: -2 * f * d)
expit = _elementary(
    special.expit, lambda x, f: f * special.expit(-x), lambda x, f, d: d * (1 - 2 * f)
)
log_expit = _elementary(_log_expit, lambda x, f: -np.expm1(f), lambda x, f, d: -d * np.exp(f))
#: log(1 - exp(x)) for x < 0.
log1mexp = _elementary(_log1mexp, lambda x, f: -1 / np.expm1(-x), lambda x, f, d: d * (1 - d))
gammaln = _elementary(special.gammaln, lambda x, f: special.digamma(x), lambda x, f, d: trigamma(x))
ndtr = _elementary(special.ndtr, lambda x, f: np.exp(_log_bell(x)), lambda x, f, d: -x * d)
log_ndtr = _elementary(
    special.log_ndtr, lambda x, f: np.exp(_log_bell(x) - f), lambda x, f, d: -d * (x + d)
)
#: The normal quantile of exp(x).
ndtri_exp = _elementary(
    special.ndtri_exp, lambda x, f: np.exp(x - _log_bell(f)), lambda x, f, d: d * (1 + f * d)
)


def logaddexp(x: Jet | Numbers, y: Jet | Numbers) -> Jet:
    """log(exp(x) + exp(y))."""
    x = lift(x)
    y = lift(y)
    value = np.logaddexp(x.value, y.value)
    if not (x.order or y.order):
        return Jet(value)
    left = np.exp(x.value - value)
    right = np.exp(y.value - value)
    gap = Jet(0.0, x.gradient) - Jet(0.0, y.gradient)
    return chain([x, y, gap], value, [left, right, None], {(2, 2): left * right})


def logsumexp(x: Jet, axis: int) -> Jet:
    """log of the sum of exp(x) along an axis."""
    largest = np.max(x.value, axis=axis, keepdims=True)
    total = exp(x - largest).map(lambda part: part.sum(axis=axis))
    return log(total) + largest.squeeze(axis)


def where(condition: Numbers, x: Jet | Numbers, y: Jet | Numbers) -> Jet:
    """x where the condition holds and y elsewhere. NaN on the side not taken does no harm."""
    x = lift(x)
    y = lift(y)

    def merge(a: Mapping[Any, Numbers], b: Mapping[Any, Numbers]) -> dict[Any, Numbers]:
        return {key: np.where(condition, a.get(key, 0.0), b.get(key, 0.0)) for key in {*a, *b}}

    wanted = x.hessian is not None or y.hessian is not None
    hessian = merge(x.hessian or {}, y.hessian or {}) if wanted else None
    return Jet(np.where(condition, x.value, y.value), merge(x.gradient, y.gradient), hessian)
