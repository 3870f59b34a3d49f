"""Whether Markov chains have mixed: R-hat, effective sample sizes, and Gelman and Rubin's factor.

Draws are arrays of (chains, draws, parameters).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import fft, special

from cplm_py._arguments import flag, number, public
from cplm_py._errors import ArgumentError
from cplm_py._matrix import row_slices
from cplm_py._types import Array
from cplm_py.report.tables import TitledTable

#: The fewest draws in a chain that the diagnostics can use.
FEWEST_DRAWS = 4


def _halves(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Array) -> Array:
    ranks = pd.DataFrame(draws.reshape(-1, draws.shape[2])).rank().to_numpy()
    return np.asarray(special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape))


def _r_hat(draws: Array) -> Array:
    n = draws.shape[1]
    within = draws.var(axis=1, ddof=1).mean(axis=0)
    return np.asarray(np.sqrt((n - 1) / n + draws.mean(axis=1).var(axis=0, ddof=1) / within))


def _effective_size(draws: Array) -> Array:
    """By Geyer's (1992) initial monotone sequence of sums of two autocorrelations."""
    chains, n, count = draws.shape
    length = fft.next_fast_len(2 * n)
    spectrum = fft.rfft(draws - draws.mean(axis=1, keepdims=True), length, axis=1)
    covariance = fft.irfft((np.abs(spectrum) ** 2).mean(axis=0), length, axis=0)[:n] / n
    total = covariance[0] + draws.mean(axis=1).var(axis=0, ddof=1)
    rho = 1 - (covariance[0] * n / (n - 1) - covariance) / total
    rho[0] = 1.0
    last = max((n - 3) // 2, 0)
    columns = np.arange(count)
    pairs = rho[: 2 * last + 2].reshape(last + 1, 2, count).sum(axis=1)
    end = np.where((pairs <= 0).any(axis=0), np.argmax(pairs <= 0, axis=0), last)
    summed = np.sum(np.minimum.accumulate(pairs) * (np.arange(last + 1)[:, None] < end), axis=0)
    # One more even lag steadies the estimate for chains that alternate.
    even = rho[2 * end, columns]
    time = 2 * summed - 1 + np.where(pairs[end, columns] >= 0, even, np.maximum(even, 0))
    size = chains * n
    return np.where(total > 0, size / np.maximum(time, 1 / np.log10(size)), size)


def _diagnose(draws: Array) -> Array:
    halves = _halves(draws)
    scores = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - np.median(halves, axis=(0, 1))))
    ends = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    tail = np.minimum(*(_effective_size((halves <= end).astype(float)) for end in ends))
    return np.column_stack(
        [np.maximum(_r_hat(scores), _r_hat(folded)), _effective_size(scores), tail]
    )


def diagnose(draws: Array, names: Sequence[str]) -> pd.DataFrame:
    """The rank-normalised split R-hat and effective sizes of Vehtari and others (2021)."""
    table = np.full((draws.shape[2], 3), np.nan)
    if draws.shape[1] >= FEWEST_DRAWS:
        for columns in row_slices(draws.shape[2], draws.shape[0] * draws.shape[1]):
            table[columns] = _diagnose(draws[:, :, columns])
    return pd.DataFrame(table, list(names), ["r_hat", "ess_bulk", "ess_tail"])


def mean_errors(draws: Array) -> Array:
    """The Monte Carlo standard error of each parameter's mean, allowing for autocorrelation."""
    errors = np.full(draws.shape[2], np.nan)
    if draws.shape[1] >= FEWEST_DRAWS:
        for columns in row_slices(draws.shape[2], draws.shape[0] * draws.shape[1]):
            some = draws[:, :, columns]
            errors[columns] = some.std(axis=(0, 1), ddof=1) / np.sqrt(
                _effective_size(_halves(some))
            )
    return errors


class GelmanDiag(TitledTable):
    """The result of `gelman_diag`: a frame with columns ``Point est.`` and ``Upper C.I.``.

    Attributes
    ----------
    mpsrf : float or None
        The multivariate factor, if it was asked for and the draws allow it.
    """

    _metadata = ["heading", "mpsrf"]  # noqa: RUF012 (pandas reads this list)
    mpsrf: float | None = None

    @property
    def psrf(self) -> pd.DataFrame:
        """The table as a plain frame, under coda's name for it."""
        return pd.DataFrame(self)

    def __repr__(self) -> str:
        joint = "" if self.mpsrf is None else f"\n\nMultivariate psrf\n\n{self.mpsrf:.4f}"
        return super().__repr__() + joint


def _chains_of(x: Any) -> tuple[Array, list[Any]]:
    chains = x.sims_list if hasattr(type(x), "sims_list") else x
    try:
        frames = [pd.DataFrame(chain) for chain in chains]
        draws = np.array([frame.to_numpy(dtype=float) for frame in frames])
    except (TypeError, ValueError):
        frames = []
        draws = np.empty(0)
    if draws.ndim != 3 or not all(frame.columns.equals(frames[0].columns) for frame in frames):
        raise ArgumentError(
            "gelman_diag() needs a result of bcplm, or a list of chains of equal length with the "
            "same columns, such as its sims_list."
        )
    if len(draws) < 2 or draws.shape[1] < FEWEST_DRAWS or not np.isfinite(draws).all():
        raise ArgumentError(
            f"gelman_diag() needs at least two chains of at least {FEWEST_DRAWS} finite draws."
        )
    return draws, list(frames[0].columns)


def _scale_reduction(draws: Array, confidence: float) -> Array:
    """Gelman and Rubin (1992), with the degrees of freedom of Brooks and Gelman (1998)."""
    m, n, _ = draws.shape
    means = draws.mean(axis=1)
    variances = draws.var(axis=1, ddof=1)
    within = variances.mean(axis=0)
    between = means.var(axis=0, ddof=1)
    a = (n - 1) / n
    b = 1 + 1 / m
    squares = (means - means.mean(axis=0)) ** 2
    noise_within = variances.var(axis=0, ddof=1) / m
    noise_both = np.sum((variances - within) * squares, axis=0) / ((m - 1) * m)
    noise = a * a * noise_within + 2 * (b * between) ** 2 / (m - 1) + 2 * a * b * noise_both
    df = 2 * (a * within + b * between) ** 2 / noise
    upper = special.fdtri(
        m - 1, np.minimum(2 * within**2 / noise_within, 1e12), (1 + confidence) / 2
    )
    ratios = np.column_stack([between, upper * between]) / within[:, None]
    return np.asarray(np.sqrt((1 + 2 / (df + 1))[:, None] * (a + b * ratios)))


def _joint_reduction(draws: Array) -> float | None:
    """The factor of the worst linear combination. A column that repeats another is passed over."""
    m, n, _ = draws.shape
    draws = draws[:, :, np.unique(draws[0], axis=1, return_index=True)[1]]
    count = draws.shape[2]
    if count < 2 or count > min(m * (n - 1), 2000):
        return None
    means = draws.mean(axis=1)
    centred = (draws - means[:, None]).reshape(-1, count)
    try:
        root = np.linalg.cholesky(centred.T @ centred / (m * (n - 1)))
    except np.linalg.LinAlgError:
        return None
    spread = np.linalg.solve(root, (means - means.mean(axis=0)).T)
    # As in coda, the correction counts parameters, where Brooks and Gelman count chains.
    return float(np.sqrt((n - 1) / n + (1 + 1 / count) * np.linalg.norm(spread, 2) ** 2 / (m - 1)))


@public
def gelman_diag(
    x: Any, confidence: float = 0.95, *, autoburnin: bool = True, multivariate: bool = True
) -> GelmanDiag:
    """Gelman and Rubin's potential scale reduction factor, as ``gelman.diag`` of R's coda.

    Parameters
    ----------
    x : result of `bcplm`, or list of tables
        The chains, such as ``fit.sims_list``, each with a column for each parameter.
    confidence : float
        The level of the upper limit.
    autoburnin : bool
        Use only the second half of each chain, as coda does.
    multivariate : bool
        Also find the factor of the worst linear combination, as the attribute ``mpsrf``.

    Returns
    -------
    DataFrame
        A row for each parameter. Values near 1 show that the chains agree.

    Examples
    --------
    >>> import numpy as np, cplm_py as cp
    >>> chains = np.random.default_rng(1).normal(size=(3, 1000, 2))
    >>> cp.gelman_diag(chains)["Point est."].round(1).tolist()
    [1.0, 1.0]
    """
    draws, names = _chains_of(x)
    confidence = number("confidence", confidence, 0, 1)
    if flag("autoburnin", autoburnin):
        draws = draws[:, (draws.shape[1] + 1) // 2 :]
    table = GelmanDiag(_scale_reduction(draws, confidence), names, ["Point est.", "Upper C.I."])
    table.heading = "Potential scale reduction factors:"
    table.mpsrf = _joint_reduction(draws) if flag("multivariate", multivariate) else None
    return table
