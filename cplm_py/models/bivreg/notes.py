"""Checks before a bivariate fit, and the warnings that its estimates call for."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import special

from cplm_py._errors import ArgumentError, BoundaryWarning, DataError, warn
from cplm_py._types import Array
from cplm_py.distributions.copulas import COPULAS
from cplm_py.engines.blocks import Block, MemorySource
from cplm_py.engines.estimate import Estimate
from cplm_py.families.count_laws import GeneralisedPoissonLaw, InflatedLaw
from cplm_py.families.jet import Jet
from cplm_py.fitting.notes import convergence_notes, drift_notes, empty_level_notes
from cplm_py.models.bivreg.composition import LATENT, Composition
from cplm_py.models.bivreg.families.base import Bivariate
from cplm_py.models.bivreg.families.margins import MARGINS, SIDES
from cplm_py.models.bivreg.families.sarmanov import LEAST_SLACK
from cplm_py.rows.merged import MergedSource
from cplm_py.rows.training import Training

#: The most terms that one evaluation of a likelihood may sum.
MOST_TERMS = 20_000_000
_EITHER_SIGN = (
    'Dependence of either sign is allowed by dependence="sarmanov" (such as the models BPR, BNBR '
    'and BGPR-1), "frank" (BPFR, BNBFR, BZIPFR, BZINBFR) and "gaussian".'
)


def merged_rows(training: Training) -> Block:
    """The distinct rows."""
    return cast(MergedSource, training.source).merged


def check_can_fit(composition: Composition, training: Training) -> None:
    """Refuse a P that the data cannot identify, and more work than one fit may take."""
    block = merged_rows(training)
    responses = training.blueprint.specification.responses
    for j, (side, kind) in enumerate(zip(SIDES, composition.margins, strict=True)):
        x = block.matrices[side]
        columns = [*x.dense, *(group.codes for group in x.coded), block.offsets.get(side, 0.0)]
        if kind.endswith("p") and not any(map(np.ptp, columns)):
            raise ArgumentError(
                f"P is not identified for {responses[j]}: it says how the variance changes with "
                "the mean, and with no covariates the mean is the same in every row. Add a "
                f"covariate, or use margins={kind[:2] + '1'!r} or {kind[:2] + '2'!r}, which then "
                "agree."
            )
        if kind.startswith("gp") and np.ptp(block.rows.y[:, j]) < 2:
            raise DataError(
                f"The response {responses[j]} has at most two neighbouring values, so the "
                "generalised Poisson's dispersion has no maximum. Use a Poisson margin."
            )
    y = block.rows.y
    summed = composition.dependence in COPULAS or composition.mixing == "invgauss"
    terms = y.min(axis=1).sum() if composition.dependence == "shock" else y.sum() * summed
    if terms > MOST_TERMS:
        raise DataError(
            f"With counts this large in {len(y):,} distinct rows, the likelihood has {terms:,.0f} "
            f"terms, and the limit is {MOST_TERMS:,}. Band the covariates so that rows merge, or "
            'use mixing="gamma" or "lognormal".'
        )


@dataclass(frozen=True, eq=False)
class Review:
    """A fit, looked at on its distinct rows."""

    composition: Composition
    found: Estimate
    training: Training

    @cached_property
    def _block(self) -> Block:
        return merged_rows(self.training)

    @cached_property
    def _eta(self) -> dict[str, Jet]:
        return dict(
            zip(self.found.likelihood.spans, self.found.predictors(self._block), strict=True)
        )

    @property
    def _family(self) -> Bivariate:
        return cast(Bivariate, self.found.likelihood.family)

    @property
    def _responses(self) -> dict[str, str]:
        return dict(zip(SIDES, self.training.blueprint.specification.responses, strict=True))

    @cached_property
    def _correlation(self) -> float:
        """That of the two counts' residuals, each over the root of its mean."""
        means = self._family.mean(self._block.rows, list(self._eta.values())).value
        gaps: Array = (self._block.rows.y - means) / np.sqrt(means)
        products = gaps.T * self._block.frequencies @ gaps
        return float(products[0, 1] / np.sqrt(products[0, 0] * products[1, 1]))

    @cached_property
    def _vanished(self) -> list[str]:
        """The zero parts, and the shock, that have run to nothing in every row."""
        names = [*self.composition.zeros, *{"shock"} & set(self._eta)]
        return [name for name in names if self._eta[name].value.max() < special.logit(1e-6)]

    @cached_property
    def _slack(self) -> Array:
        """For each row, the least of Sarmanov's factor over all counts; 1 in other models."""
        slack = self._family.slack(list(self._eta.values()))
        return np.ones(1) if slack is None else slack.value.min(axis=0)

    @property
    def improper(self) -> bool:
        """Whether some probabilities are negative."""
        return bool(self._slack.min() < LEAST_SLACK)

    def notes(self) -> list[str]:
        """Give every warning, and return their texts."""
        notes = convergence_notes(self.found.maximum.failure)
        explained = [*self._vanished]
        every_row = replace(self.training, source=MemorySource(self.training.block))
        for which, side in enumerate(SIDES):
            if self.found.drift[side].any() and (own := empty_level_notes(every_row, side, which)):
                notes += own
                explained.append(side)
        labels = self._responses | {
            f"{side}_zero": f"zero_{x}" for side, x in self._responses.items()
        }
        notes += drift_notes(self.found, self.training.blueprint, explained, labels)
        boundaries = [*self._zero_parts(), *self._margins(), *self._dependence(), *self._sarmanov()]
        return notes + [warn(message, BoundaryWarning) for message in boundaries]

    def _zero_parts(self) -> Iterator[str]:
        for name in (x for x in self._vanished if x != "shock"):
            zeros = "(0, 0) pairs" if name == "zero" else f"zeros of {self._responses[name[:-5]]}"
            yield (
                f"There are no more {zeros} than the model expects without inflation, so that "
                "zero part runs to minus infinity and its coefficients mean nothing."
            )

    def _margins(self) -> Iterator[str]:
        def at_bound(name: str) -> bool:
            return name in self._eta and self.found.at_bound(name)

        laws = self._family.marginals(list(self._eta.values()))
        for (side, response), kind, law in zip(
            self._responses.items(), self.composition.margins, laws, strict=True
        ):
            if at_bound(f"{side}_dispersion") or at_bound("dispersion"):
                yield (
                    f"The dispersion of {response} is 0, so its {MARGINS[kind]} margin is the "
                    'Poisson. Margins "gp1" and "gp2" allow less variance than that.'
                )
            elif at_bound(f"{side}_power"):
                yield (
                    f"P for {response} is at its bound of {self._eta[f'{side}_power'].value:g}: "
                    "the fitted means vary too little to say how the variance depends on them."
                )
            law = law.base if isinstance(law, InflatedLaw) else law
            if isinstance(law, GeneralisedPoissonLaw):
                shift = np.abs(np.log(law.mean()) - law.log_mean.value).max()
                if shift > 0.005:
                    yield (
                        f"{response} is so underdispersed that its generalised Poisson takes only "
                        "a few values, and is rescaled to sum to one. Its mean differs from "
                        f"the exponential of its linear predictor by up to {shift:.1%}."
                    )

    def _dependence(self) -> Iterator[str]:
        name = self.composition.dependence
        positive_only = name in LATENT or (name in COPULAS and COPULAS[name].one_sided)
        bounded = "dependence" in self._eta and self.found.at_bound("dependence")
        none_left = "shock" in self._vanished or (
            positive_only and bounded and self._eta["dependence"].value < 1e-6
        )
        ending = "the fit has no dependence" if none_left else "it misstates their covariance"
        if positive_only and self._correlation < 0:
            yield (
                f"The counts are negatively correlated ({self._correlation:.3g}, given the "
                f"covariates), and dependence={name!r} allows only positive correlation, so "
                f"{ending}. {_EITHER_SIGN}"
            )
        elif none_left:
            yield (
                f"The rest of the model leaves no positive dependence, the only kind that "
                f"dependence={name!r} allows, so {ending}. {_EITHER_SIGN}"
            )
        elif bounded and name != "sarmanov":
            yield "The dependence parameter is at the end of its range, and has no standard error."

    def _sarmanov(self) -> Iterator[str]:
        if self.composition.dependence != "sarmanov":
            return
        alpha = self._eta["dependence"].value
        invalid = self._slack < LEAST_SLACK
        if self.improper:
            yield (
                f"With alpha = {alpha:.4g} some probabilities are negative for "
                f"{self._block.frequencies[invalid].sum():,.0f} observations, so the fit is not a "
                "distribution and its likelihood is not comparable. constrain=True prevents that."
            )
        elif self._slack.min() < 1e-6 and self.composition.constrain:
            yield (
                f"alpha = {alpha:.4g} is as far from zero as it can be with no negative "
                "probability, which also pulls on the other estimates. The Hessian's standard "
                'errors ignore that limit. A copula, such as dependence="frank", allows more.'
            )
        elif self.found.at_bound("dependence") or self._is_powerless():
            yield (
                "With counts this large, Sarmanov's factor can give them no correlation to speak "
                'of, so alpha means nothing. Use a copula, such as dependence="frank".'
            )

    def _is_powerless(self) -> bool:
        laws = self._family.marginals(list(self._eta.values()))
        plain = (
            law.base
            if isinstance(law, InflatedLaw) and self.composition.inflate == "joint"
            else law
            for law in laws
        )
        return any(law.laplace().value.max() < 1e-4 for law in plain)
