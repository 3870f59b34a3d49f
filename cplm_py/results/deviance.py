"""The base of generalised linear models: their working weights and R's sequential anova."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd

from cplm_py._arguments import choice
from cplm_py.inference import deviance
from cplm_py.inference.prediction import on_training_rows
from cplm_py.results.fit import Fit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DevianceFit(Fit):
    """A generalised linear model, perhaps with a model for its dispersion."""

    _METHOD_SLOTS: ClassVar[dict[str, tuple[Any, ...]]] = {"residuals": ("working",), "vcov": ()}

    @property
    @abstractmethod
    def _description(self) -> str:
        """The family and link, for the heading of the analysis of deviance."""

    @property
    def rank(self) -> int:
        """How many coefficients were estimated."""
        return int(self.coef().notna().sum())

    @property
    def weights(self) -> pd.Series:
        """The working weights of the last iteration of Fisher scoring.

        For a family with no expected information, they are each row's observed information.
        """
        model = self._model
        frame = model.frame("weights")
        block = model.rows("weights").block
        if (expected := model.family.information(block.rows, model.predictors(frame))) is None:
            observed = model.family.loglik(block.rows, model.predictors(frame, 2)).hessian or {}
            information = -observed[0, 0]
        else:
            information = expected.value
        return on_training_rows(model, information * model.residual_scale * block.frequencies)

    def anova(self, *others: Fit, test: str | None = None) -> pd.DataFrame:
        """R's sequential analysis of deviance; or, given other fits, likelihood-ratio tests.

        `test` is ``"F"``, the default where the dispersion is estimated, or ``"Chisq"``. A model
        with a dispersion formula, or of the family nbinom1, has a likelihood-ratio test of each
        term.
        """
        if others or not deviance.has_deviance_tests(self._model):
            return super().anova(*others, test=test)
        default = "Chisq" if self._model.pearson is None else "F"
        kind = choice("test", {None: default, "LRT": "Chisq"}.get(test, test), ("F", "Chisq"))
        return deviance.sequential(self._model, kind, self._description)
