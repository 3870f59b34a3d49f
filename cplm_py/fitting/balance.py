"""What every model of amounts or counts sums over its rows, to show whether it misfits them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cplm_py._types import Array, Numbers
from cplm_py.engines.blocks import Block
from cplm_py.families.base import Family
from cplm_py.families.continuous import Gamma
from cplm_py.families.jet import Jet
from cplm_py.families.residuals import row_residuals
from cplm_py.families.tweedie import Tweedie
from cplm_py.rows.training import Training


@dataclass(frozen=True)
class Balance:
    """A response's weighted total over the training rows, and the total that the model expects."""

    actual: float
    expected: float
    label: str = ""  # what is totalled, if the model has several responses

    @property
    def ratio(self) -> float:
        """Expected over actual."""
        return self.expected / self.actual if self.actual else math.nan


def has_phi(family: Family) -> bool:
    """Whether the variance is phi times a power of the mean, as Pearson's dispersion supposes."""
    return type(family.innermost) in (Tweedie, Gamma)


def pearson_squares(family: Family, block: Block, eta: Sequence[Jet]) -> float:
    """A block's sum of squared Pearson residuals, divided by any dispersion."""
    with np.errstate(all="ignore"):
        return float(block.frequencies @ row_residuals(family, block.rows, eta, "pearson") ** 2)


@dataclass(frozen=True, eq=False)
class ClosingSums:
    """One block's share of the sums. They add, so they can join any other pass over the rows."""

    totals: Array = field(default_factory=lambda: np.zeros((2, 0)))  # actual, expected by response
    squares: float = math.nan  # of the Pearson residuals, divided by any dispersion
    largest: float = 0.0

    @staticmethod
    def are_taken(family: Family) -> bool:
        """Whether a family has these sums."""
        return family.support in ("amount", "count") and family.mean_is_of_response

    @classmethod
    def of(
        cls, family: Family, block: Block, eta: Sequence[Jet], squares: Numbers | None = None
    ) -> ClosingSums:
        """From a block's predictors. `squares` spares the work if the caller has that sum."""
        if not cls.are_taken(family):
            return cls()
        rows = block.rows
        weights = block.frequencies * rows.prior
        with np.errstate(all="ignore"):
            mean = np.broadcast_to(family.mean(rows, eta).value, rows.y.shape)
            totals = np.array([weights @ rows.y, weights @ mean]).reshape(2, -1)
            if squares is None and has_phi(family):
                squares = pearson_squares(family, block, eta)
        return cls(totals, math.nan if squares is None else float(squares), rows.y.max(initial=0))

    def __add__(self, other: ClosingSums) -> ClosingSums:
        return ClosingSums(
            self.totals + other.totals,
            self.squares + other.squares,
            max(self.largest, other.largest),
        )

    def fields(self, family: Family, training: Training, rank: int) -> dict[str, Any]:
        """The fields of a `Model` whose mean has `rank` coefficients."""
        responses = training.blueprint.specification.responses
        single = len(responses) == 1
        df = training.totals.nobs - rank
        return {
            "balance": tuple(
                Balance(actual, expected, "" if single else label)
                for (actual, expected), label in zip(
                    self.totals.T.tolist(), responses, strict=False
                )
            ),
            "pearson_ratio": self.squares / df if df > 0 and math.isfinite(self.squares) else None,
            "largest_count": int(self.largest) if single and family.support == "count" else None,
        }
