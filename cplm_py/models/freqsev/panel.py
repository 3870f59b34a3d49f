"""The log-likelihood of `freqsev`, a sum over policies, as a function of all its parameters.

It is that of each policy's totals, times that of their split between its periods: multinomial for
the counts and Dirichlet for the costs. theta holds the frequency and rate coefficients, the logs of
alpha1, alpha2 and delta, and the polynomial's coefficients.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from cplm_py._errors import DataError
from cplm_py._matrix import DesignMatrix
from cplm_py._types import Array, IntArray
from cplm_py.engines.basis import Basis, find_bases
from cplm_py.engines.blocks import Block, MemorySource
from cplm_py.engines.control import Evaluation
from cplm_py.families import jet
from cplm_py.families.base import Rows
from cplm_py.families.jet import Jet
from cplm_py.formula.frame import Frame
from cplm_py.models.freqsev.family import PARTS
from cplm_py.models.freqsev.policy_totals import NOTHING, Totals, log_beta, totals_loglik
from cplm_py.rows.responses import counts_of, numeric_response

#: Policies in one call of the kernel: few enough that its arrays stay in the processor's cache.
_CHUNK = 3000
#: A condensed panel has about this many cells at most.
_CELLS = 600


def count_and_cost(frame: Frame, labels: Sequence[str]) -> Rows:
    """The two responses."""
    cost = numeric_response(frame, labels, 1)
    if (negative := cost < 0).any():
        raise DataError(f"The response {labels[1]} is negative in {frame.where(negative)}.")
    return Rows(np.column_stack([counts_of(frame, labels), cost]))


def policy_codes(frame: Frame) -> IntArray:
    """Each row's policy, numbered from 0."""
    return frame.groups["id"].codes.astype(np.intp) if frame.groups else np.arange(len(frame))


def claim_bases(block: Block, columns: Mapping[str, IntArray] | None = None) -> dict[str, Basis]:
    """Each part's basis. Only the rows with claims determine the rate."""
    bases: dict[str, Basis] = {}
    for part, rows in zip(PARTS, (block, block.take(block.rows.y[:, 0] > 0)), strict=True):
        source = MemorySource(replace(rows, matrices={part: rows.matrices[part]}))
        bases |= find_bases(source, columns)
    return bases


@dataclass(frozen=True, eq=False)
class Periods:
    """One part's rows, sorted by policy. Every policy from 0 up has at least one."""

    x: DesignMatrix
    offset: Array
    counts: Array
    policy: IntArray

    @cached_property
    def starts(self) -> IntArray:
        """Each policy's first row."""
        return np.flatnonzero(np.diff(self.policy, prepend=-1))

    @property
    def single(self) -> bool:
        """Whether each policy has one row."""
        return len(self.starts) == len(self.policy)

    def totals(self, beta: Array) -> tuple[Array, Array]:
        """The log of each policy's sum of exp(X beta + offset), and of each row's share in it."""
        eta = self.x.times(beta) + self.offset
        if self.single:
            return eta, np.zeros(len(eta))
        top = np.maximum.reduceat(eta, self.starts)
        eta = eta - top[self.policy]
        rest = np.log(np.add.reduceat(np.exp(eta), self.starts))
        return top + rest, eta - rest[self.policy]

    def summed(self, weights: Array) -> DesignMatrix:
        """Each policy's weighted sum of its rows of X."""
        x = self.x
        size = len(self.starts)
        sums = np.zeros((x.width, size))
        sums[x.dense_columns] = np.add.reduceat(x.dense * weights, self.starts, axis=1)
        edges = np.append(self.starts, len(weights))
        for group in x.coded:
            cells = sparse.csr_array((weights, group.codes, edges), (size, group.table.shape[0]))
            product = cells @ group.table
            sums += (product.toarray() if sparse.issparse(product) else product).T
        return DesignMatrix(sums, np.arange(x.width), (), x.width)

    def slopes(self, log_shares: Array) -> DesignMatrix:
        """The gradient of each policy's log total in beta."""
        return self.x if self.single else self.summed(np.exp(log_shares))

    def surplus(self, log_shares: Array) -> Array:
        """Each row's claims, less its share of its policy's."""
        totals = np.add.reduceat(self.counts, self.starts)
        return np.asarray(self.counts - totals[self.policy] * np.exp(log_shares))


@dataclass(frozen=True, eq=False)
class Panel:
    """Policies, numbered so that those with claims come first."""

    frequency: Periods
    rate: Periods  # only the rows with claims; the offset includes the log of the cost
    claims: Array  # by policy
    weights: Array  # how many policies each stands for; 1 if it has several rows
    #: The distinct positive counts, how many policies total each, and how many rows have each.
    tally: tuple[Array, Array, Array]
    constant: float
    #: What a condensed panel keeps of the costs' split: the sum of count times log share.
    held_split: float = 0.0

    @classmethod
    def of(cls, block: Block, ids: IntArray, bases: Mapping[str, Basis]) -> tuple[Panel, IntArray]:
        """The panel of a block whose rows belong to policies `ids`, and each id's new number."""
        counts, costs = block.rows.y.T
        totals = np.bincount(ids, counts).astype(float)
        twins = _twins(block, ids, totals)
        kept = np.flatnonzero(twins == np.arange(len(twins)))
        ranking = kept[np.argsort(totals[kept] == 0, kind="stable")]
        numbers = np.full(len(twins), -1)
        numbers[ranking] = np.arange(len(ranking))
        policy = numbers[ids]
        rows = np.argsort(policy, kind="stable")[np.sum(policy < 0) :]
        claimed = rows[counts[rows] > 0]

        def periods(name: str, chosen: IntArray, shift: Array | float) -> Periods:
            offset = block.offsets.get(name, np.zeros(len(block)))[chosen] + shift
            x = bases[name].apply(block.matrices[name]).take(chosen)
            x = replace(x, dense=np.ascontiguousarray(x.dense))
            return Periods(x, offset, counts[chosen], policy[chosen])

        log_costs = np.log(costs[claimed])
        positive = totals[totals > 0]
        values = np.union1d(positive, counts[claimed])
        by_policy, by_row = (
            np.bincount(np.searchsorted(values, x), minlength=len(values)).astype(float)
            for x in (positive, counts[claimed])
        )
        constant = by_policy @ special.gammaln(values) - by_row @ special.gammaln(values + 1)
        panel = cls(
            periods("frequency", rows, 0.0),
            periods("rate", claimed, log_costs),
            totals[ranking],
            np.bincount(twins)[ranking].astype(float),
            (values, by_policy, by_row),
            float(constant - log_costs.sum()),
        )
        return panel, numbers[twins]

    @property
    def parts(self) -> tuple[tuple[Periods, slice], tuple[Periods, slice]]:
        """The two parts, each with its slice of theta."""
        first = self.frequency.x.width
        return (self.frequency, slice(0, first)), (self.rate, slice(first, self.width))

    @property
    def width(self) -> int:
        """How many regression coefficients theta starts with."""
        return self.frequency.x.width + self.rate.x.width

    def _chunks(self, theta: Array, x1: Array, x2: Array, order: int) -> Iterator[Totals]:
        """The kernel, a chunk at a time. A last policy with no history gives the density's mass."""
        shapes = np.exp(theta[self.width : self.width + 3])
        b = theta[self.width + 3 :]
        b = b.reshape(math.isqrt(len(b)), -1)
        x1 = np.append(x1, NOTHING)
        weights = np.append(self.weights, -self.weights.sum())
        claims = np.append(self.claims, 0.0)
        claimed = len(x2)
        x2 = np.append(x2, np.full(len(x1) - claimed, NOTHING))
        for start in range(0, len(x1), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            own = chunk if start < claimed else slice(-1, None)
            yield totals_loglik(claims[own], x1[chunk], x2[own], weights[chunk], shapes, b, order)

    def _gamma_terms(self, theta: Array, order: int) -> tuple[Jet, Jet]:
        """The log-gamma functions for each distinct count: of a policy's total, and of a row."""
        alpha1, alpha2, delta = (
            jet.exp(Jet.variable(theta[self.width + i], i, order)) for i in range(3)
        )
        shape = delta * self.tally[0]
        betas = log_beta(alpha1, Jet(self.tally[0])) + log_beta(alpha2, shape)
        return betas, jet.gammaln(shape)

    def loglik(self, theta: Array, order: int) -> Evaluation:
        """The objective. Its gradient comes with its Hessian, at little further cost."""
        order = 2 * bool(order)
        delta = np.exp(theta[self.width + 2])
        totals, shares = zip(*(part.totals(theta[span]) for part, span in self.parts), strict=True)
        chunks = list(self._chunks(theta, totals[0], totals[1], order))
        betas, gammas = self._gamma_terms(theta, order)
        _, by_policy, by_row = self.tally
        shared = gammas * (by_policy - by_row) - betas * by_policy
        split = delta * (self.rate.counts @ shares[1] + self.held_split)
        value = sum(chunk.value for chunk in chunks) + shared.value.sum() + split
        value = float(value + self.frequency.counts @ shares[0] + self.constant)
        if not order or not math.isfinite(value):
            blank = np.full((len(theta), len(theta)) if order else (0, 0), np.nan)
            return Evaluation(value if math.isfinite(value) else -math.inf, blank.diagonal(), blank)
        gradient, hessian = self._assemble(chunks, shares, delta, len(theta))
        for i, slope in shared.gradient.items():
            gradient[self.width + i] += slope.sum()
        for (i, j), bend in (shared.hessian or {}).items():
            hessian[self.width + i, self.width + j] += bend.sum()
        gradient[self.width + 2] += split
        hessian[self.width + 2, self.width + 2] += split
        return Evaluation(value, gradient, np.triu(hessian) + np.triu(hessian, 1).T)

    def _assemble(
        self, chunks: list[Totals], shares: tuple[Array, ...], delta: float, size: int
    ) -> tuple[Array, Array]:
        """The chain rule from the policies' totals to theta: a gradient and an upper triangle."""
        gradient = np.zeros(size)
        hessian = np.zeros((size, size))
        rest = slice(self.width, size)
        scores = np.concatenate([chunk.scores for chunk in chunks], axis=1)
        gradient[rest] = scores[2:] @ np.append(self.weights, -self.weights.sum())
        hessian[rest, rest] = sum(chunk.hessian[2:, 2:] for chunk in chunks)
        slopes = [part.slopes(x) for (part, _), x in zip(self.parts, shares, strict=True)]
        for i, (part, span) in enumerate(self.parts):
            x = slopes[i]
            count = len(part.starts)
            pieces = [chunk.local[i] for chunk in chunks[: count // _CHUNK + 1]]
            local = np.concatenate(pieces, axis=1)[:, :count] * self.weights[:count]
            slope = scores[i, :count] * self.weights[:count]
            bend = local[i]
            gradient[span] = x.transposed_times(slope)
            hessian[span, rest] = _transposed_times(x, local[2:])
            if i:
                others = slopes[0].take(slice(0, count))
                hessian[: span.start, span] = others.cross(local[0], x)
            if not part.single:
                factor = delta if i else 1.0
                split = factor * part.x.transposed_times(part.surplus(shares[i]))
                gradient[span] += split
                hessian[span, self.width + 2] += i * split
                pull = slope - factor * self.claims[:count]
                hessian[span, span] = part.x.cross(pull[part.policy] * np.exp(shares[i]))
                bend = bend - pull
            hessian[span, span] += x.cross(bend)
        return gradient, hessian

    def scores(self, theta: Array) -> Array:
        """Each policy's gradient, as (policies, theta)."""
        totals, shares = zip(*(part.totals(theta[span]) for part, span in self.parts), strict=True)
        kernel = np.hstack([x.scores for x in self._chunks(theta, totals[0], totals[1], 2)])
        found = np.zeros((len(self.claims), len(theta)))
        delta = math.exp(theta[self.width + 2])
        found[:, self.width :] = (kernel[2:, :-1] - kernel[2:, -1:]).T
        for i, (part, span) in enumerate(self.parts):
            count = len(part.starts)
            split = part.summed(part.surplus(shares[i])).to_array()
            own = part.slopes(shares[i]).to_array() * kernel[i, :count, None]
            found[:count, span] = own + (delta if i else 1.0) * split
        betas, gammas = self._gamma_terms(theta, 1)
        count = len(self.rate.starts)
        values = self.tally[0]
        places = np.searchsorted(values, self.claims[:count])
        for i, slope in (gammas - betas).gradient.items():
            found[:count, self.width + i] += slope[places]
        by_row = gammas.gradient[2][np.searchsorted(values, self.rate.counts)]
        split = delta * self.rate.counts * shares[1] - by_row
        found[:count, self.width + 2] += np.add.reduceat(split, self.rate.starts)
        return found

    def condensed(self, theta: Array) -> Panel:
        """A small stand-in, for a search: policies with like totals merged, and the slopes held.

        Each part's one coefficient is a shift of its intercept in `theta`.
        """
        (x1, shares1), (x2, shares2) = (part.totals(theta[span]) for part, span in self.parts)
        x2 = np.append(x2, np.zeros(len(x1) - len(x2)))
        _, classes = np.unique(self.claims, return_inverse=True)
        # The count says little about a policy with few expected claims, so its cells are wider.
        keys = np.arcsinh(np.exp(np.minimum(x1, 50) / 2)) * 3, x2
        for width in 0.04 * 1.3 ** np.arange(12):
            code = (self.claims == 0) * (classes.max() + 1) + classes
            for key in keys:
                steps = np.minimum((key - key.min()) / width, 1e5).astype(np.int64)
                code = code * (steps.max() + 1) + steps
            present, cells = np.unique(code, return_inverse=True)
            if len(present) <= _CELLS:
                break
        weights = np.bincount(cells, self.weights).astype(float)
        claims, second = (np.bincount(cells, x) / weights for x in (self.claims, x2))
        intensity = self.weights * np.exp(np.clip(x1, NOTHING, 300))
        first = np.log(np.bincount(cells, intensity) / weights)
        # Keep the mean intensity, and put back what that adds to the sum of n log intensity.
        constant = self.claims @ (x1 - first[cells]) + self.frequency.counts @ shares1

        def periods(offset: Array) -> Periods:
            ones = DesignMatrix.from_array(np.ones((len(offset), 1)))
            return Periods(ones, offset, claims[: len(offset)], np.arange(len(offset)))

        return Panel(
            periods(first),
            periods(second[claims > 0]),
            claims,
            weights,
            self.tally,
            float(self.constant + constant),
            float(self.rate.counts @ shares2),
        )


def _twins(block: Block, ids: IntArray, totals: Array) -> IntArray:
    """For each policy, one that stands for it: claim-free ones of one like row are all the same."""
    rows = np.flatnonzero(((totals == 0) & (np.bincount(ids) == 1))[ids])
    x = block.matrices["frequency"]
    probes = np.random.default_rng(0).normal(size=(2, x.width)) / x.column_sizes()
    offset = block.offsets.get("frequency", np.zeros(len(block)))
    keys = np.array([*(x.times(probe)[rows] for probe in probes), offset[rows]])
    order = np.lexsort(keys)
    new = np.diff(keys[:, order], prepend=np.inf).any(axis=0)
    members = ids[rows[order]]
    twins = np.arange(len(totals))
    twins[members] = members[new][np.cumsum(new) - 1]
    return twins


def _transposed_times(x: DesignMatrix, columns: Array) -> Array:
    """X' times several columns, which are stored as (columns, rows)."""
    product = x.coded_times(columns)
    product[x.dense_columns] += x.dense @ columns.T
    return product
