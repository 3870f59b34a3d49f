"""What generalised linear models share: deviance, Pearson's dispersion and R's sequential anova."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from cplm_py._arguments import choice
from cplm_py._types import Array
from cplm_py.engines.blocks import Block, blocks_of
from cplm_py.engines.control import Control
from cplm_py.engines.estimate import Estimate
from cplm_py.families.jet import Jet
from cplm_py.fitting.fixed import Regression, regression_fields
from cplm_py.fitting.request import Request
from cplm_py.inference import deviance
from cplm_py.inference.intervals import Interval
from cplm_py.inference.prediction import on_training_rows
from cplm_py.inference.residuals import row_residuals
from cplm_py.results.fit import Fit
from cplm_py.rows.training import Training


def _residuals(found: Estimate, block: Block, type: str) -> Array:
    likelihood = found.likelihood
    with np.errstate(all="ignore"):
        eta = likelihood.predictors(block, likelihood.matrices(block), found.maximum.x)
        return row_residuals(likelihood.family, block.rows, eta, type, block.frequencies)


def residual_quartiles(
    found: Estimate, training: Training, type: str, scale: float = 1.0
) -> tuple[float, ...] | None:
    """The five numbers that a summary prints; None for a fit in chunks."""
    if training.frame is None:
        return None
    pieces = (_residuals(found, block, type) for block in blocks_of(training.block))
    return tuple(
        (
            np.quantile(np.concatenate(list(pieces)), np.linspace(0, 1, 5)) * math.sqrt(scale)
        ).tolist()
    )


def deviance_fields(
    request: Request,
    training: Training,
    found: Estimate,
    control: Control,
    notes: list[str],
    scale: float = 1.0,
    pearson: bool = True,
) -> dict[str, Any]:
    """The fields of a `DevianceFit`, from one more pass.

    `scale` is the family's own dispersion at the maximum. With `pearson`, standard errors use
    Pearson's estimate in its place. With several parts they use the observed information.
    """
    likelihood = found.likelihood

    def sums(block: Block) -> tuple[Array, Any, Any]:
        matrices = likelihood.matrices(block)
        with np.errstate(all="ignore"):
            eta = likelihood.predictors(block, matrices, found.maximum.x)
            information = likelihood.family.information(block.rows, eta)
            assert information is not None and matrices[0] is not None
            squares = row_residuals(likelihood.family, block.rows, eta, "pearson") ** 2
            lost = likelihood.family.deviance(block.rows, eta)
        return (
            matrices[0].cross(information.value * block.frequencies),
            block.frequencies @ squares,
            block.frequencies @ lost,
        )

    information, squares, lost = training.source.total(sums)
    rank = len(information)
    expected = np.zeros((likelihood.size, likelihood.size))
    expected[:rank, :rank] = information
    bread = found.inverse(expected, held=tuple(likelihood.spans)[1:])
    df = training.census.nobs - rank
    ratio = (squares / df if df > 0 else math.nan) if pearson else 1.0
    single = len(likelihood.bases) == 1
    return regression_fields(
        request, training, found, control, bread * ratio if single else found.inverse(), notes
    ) | {
        "_deviance": float(lost * scale),
        "_scale": scale,
        "_pearson": float(ratio * scale) if pearson and single else None,
        "_expected_inverse": bread if single else None,
        "_quartiles": residual_quartiles(found, training, "deviance", scale),
    }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DevianceFit(Regression):
    """A generalised linear model, perhaps with a model for its dispersion."""

    _deviance: float
    _scale: float  # the family's dispersion, by which the deviance is not divided
    _pearson: float | None  # the dispersion that the standard errors use, if it is estimated
    _expected_inverse: Array | None  # None when the model has several parts
    _quartiles: tuple[float, ...] | None  # of the deviance residuals

    _METHOD_SLOTS: ClassVar[dict[str, tuple[Any, ...]]] = {"residuals": ("working",), "vcov": ()}
    _DEFAULT_RESIDUALS: ClassVar[str] = "deviance"

    @property
    @abstractmethod
    def _description(self) -> str:
        """The family and link, for the heading of the analysis of deviance."""

    @property
    def deviance(self) -> float:
        """The residual deviance."""
        return self._deviance

    @property
    def rank(self) -> int:
        """How many coefficients were estimated."""
        return int(self.coef().notna().sum())

    @property
    def df_residual(self) -> float:
        """`nobs` less `rank`."""
        return self.nobs - self.rank

    @property
    def weights(self) -> pd.Series:
        """The working weights of the last iteration of Fisher scoring."""
        frame = self._frame("weights")
        block = self._rows("weights").block
        information = self._family.information(block.rows, self._predictors(frame)) or Jet(np.nan)
        return on_training_rows(self, information.value * self._scale * block.frequencies)

    @property
    def _test_df(self) -> float:
        return math.inf if self._pearson is None else self.df_residual

    @property
    def _residual_scale(self) -> float:
        return self._scale

    def _bread(self) -> Array:
        return super()._bread() if self._expected_inverse is None else self._expected_inverse

    def _held(self) -> dict[str, float]:
        single = len(self._blueprint.designs) == 1
        return {
            name: float(x[0])
            for name, x in self._values.items()
            if single and name not in self._blueprint.designs
        }

    def _profile_coefficient(self, position: int, scale: float = 1.0) -> Interval:
        return super()._profile_coefficient(position, (self._pearson or self._scale) / self._scale)

    def anova(self, *others: Fit, test: str | None = None) -> pd.DataFrame:
        """R's sequential analysis of deviance; or, given other fits, likelihood-ratio tests.

        `test` is ``"F"``, the default where the dispersion is estimated, or ``"Chisq"``. A model
        with a dispersion formula has a likelihood-ratio test of each term.
        """
        if others or len(self._blueprint.designs) > 1:
            return super().anova(*others, test=test)
        default = "Chisq" if self._pearson is None else "F"
        return deviance.sequential(
            self, choice("test", {None: default, "LRT": "Chisq"}.get(test, test), ("F", "Chisq"))
        )
