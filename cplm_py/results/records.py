"""What a saved file may build: each tag, and where its class or function now lives.

A tag never changes, whatever is moved or renamed. Places are text, so that a module is imported
only when a file needs it.
"""

from __future__ import annotations

import importlib
from typing import Any

from cplm_py.fitting.family_names import FAMILIES

#: Frozen dataclasses, which a file gives field by field.
RECORDS = {
    "Model": "fitting.model:Model",
    "Balance": "fitting.balance:Balance",
    "Tariff": "tools.tariff:Tariff",
    "solution.fixed": "fitting.fixed:FixedSolution",
    "solution.laplace": "fitting.laplace:LaplaceSolution",
    "solution.panel": "models.freqsev.estimates:PanelSolution",
    "solution.copula": "models.copreg.claim_chance:BookSolution",
    "solution.posterior": "models.bayes.posterior:Posterior",
    "solution.penalised": "models.penalised.solution:PenalisedSolution",
    "penalised.problem": "models.penalised.solution:Problem",
    "penalised.shrinkage": "models.penalised.arguments:Shrinkage",
    "penalised.validation": "models.penalised.folds:CrossValidation",
    "penalised.loss": "engines.proximal:Loss",
    "penalised.path": "engines.proximal:Path",
    "GLMNet": "models.penalised.result:GLMNet",
    "CVGLMNet": "models.penalised.result:CVGLMNet",
    "reserve.triangle": "models.reserving.triangle:Triangle",
    "reserve.projection": "models.reserving.projection:Projection",
    "GLMReserve": "models.reserving.result:GLMReserve",
    "search.newton": "fitting.fixed:Search",
    "search.glm": "models.glm.likelihood:GlmSearch",
    "search.hurdle": "fitting.fixed:SavedHurdleSearch",
    "search.copula": "models.copreg.search:CopulaSearch",
    "search.pair": "models.bivreg.search:PairSearch",
    "method.ml": "fitting.method:Method",
    "method.pql": "models.mixed.methods:PenalisedQuasi",
    "method.hierarchical": "models.mixed.methods:Hierarchical",
    "family.dispersed": "families.dispersion:Dispersed",
    "family.zero_altered": "families.hurdle:ZeroAltered",
    "result.glmm": "models.mixed.glmm:GLMM",
    "result.gam": "models.mixed.gam_result:GAM",
    "solution.smoothing": "fitting.smoothing:SmoothingSolution",
    "method.smoothing": "fitting.smoothing:SmoothingMethod",
    "smooth.spline": "formula.smoothing.terms:Spline",
    "smooth.random": "formula.smoothing.terms:RandomSmooth",
    "basis.product": "formula.smoothing.product:ProductBasis",
    "basis.tp": "formula.smoothing.thin_plate:ThinPlateSpline",
    "basis.cubic": "formula.smoothing.margins:CubicSpline",
    "basis.ps": "formula.smoothing.margins:PSpline",
    "basis.mrf": "formula.smoothing.regions:Regions",
    "structure.ar1": "engines.mixed.autoregression:Autoregression",
    "structure.ar1.series": "engines.mixed.autoregression:Series",
    "structure.penalised": "engines.mixed.penalised:Penalised",
    "Estimates": "tools.margins.estimates:Estimates",
    "Functionals": "inference.functionals:Functionals",
    # These tags are where their classes lived in format 1.
    "_matrix.Coded": "_matrix:Coded",
    "_matrix.DesignMatrix": "_matrix:DesignMatrix",
    "_matrix.RandomBlock": "_matrix:RandomBlock",
    "_wide.Bordered": "_wide:Bordered",
    "_wide.LowRank": "_wide:LowRank",
    "distributions.copulas.Clayton": "distributions.copulas:Clayton",
    "distributions.copulas.Frank": "distributions.copulas:Frank",
    "distributions.copulas.Gaussian": "distributions.copulas:Gaussian",
    "distributions.copulas.Gumbel": "distributions.copulas:Gumbel",
    "engines.basis.Basis": "engines.basis:Basis",
    "engines.blocks.Block": "engines.blocks:Block",
    "engines.blocks.MemorySource": "engines.blocks:MemorySource",
    "engines.control.Control": "engines.control:Control",
    "engines.control.Maximum": "engines.control:Maximum",
    "engines.effects.Curvature": "engines.mixed.effects:Curvature",
    "engines.estimate.Estimate": "engines.estimate:Estimate",
    "engines.likelihood.Likelihood": "engines.likelihood:Likelihood",
    "engines.mixed_estimate.Approximation": "engines.mixed.estimate:Approximation",
    "engines.mixed_estimate.EffectLaw": "engines.mixed.effect_law:EffectLaw",
    "engines.mixed_estimate.MixedEstimate": "engines.mixed.estimate:MixedEstimate",
    "engines.sparse_cholesky.Cholesky": "engines.mixed.sparse_cholesky:Cholesky",
    "engines.sparse_cholesky.Eliminated": "engines.mixed.sparse_cholesky:Eliminated",
    "engines.variance_terms.VarianceTerm": "engines.mixed.variance_terms:VarianceTerm",
    "families.base.Rows": "families.base:Rows",
    "families.binomial.Binomial": "families.binomial:Binomial",
    "families.binomial.QuasiBinomial": "families.binomial:QuasiBinomial",
    "families.binomial.QuasiPoisson": "families.binomial:QuasiPoisson",
    "families.bivariate.base.Independent": "models.bivreg.families.base:Independent",
    "families.bivariate.base.JointlyInflated": "models.bivreg.families.base:JointlyInflated",
    "families.bivariate.copula.CopulaPair": "models.bivreg.families.copula:CopulaPair",
    "families.bivariate.margins.Margin": "models.bivreg.families.margins:Margin",
    "families.bivariate.mixture.Mixture": "models.bivreg.families.mixture:Mixture",
    "families.bivariate.sarmanov.Sarmanov": "models.bivreg.families.sarmanov:Sarmanov",
    "families.bivariate.shock.CommonShock": "models.bivreg.families.shock:CommonShock",
    "families.continuous.Gamma": "families.continuous:Gamma",
    "families.continuous.Gaussian": "families.continuous:Gaussian",
    "families.continuous.Lognormal": "families.continuous:Lognormal",
    "families.count_and_cost.CountAndCost": "models.freqsev.family:CountAndCost",
    "families.counts.NegativeBinomial": "families.counts:NegativeBinomial",
    "families.counts.Poisson": "families.counts:Poisson",
    "families.hurdle.Hurdle": "families.hurdle:Hurdle",
    "families.inflated.ZeroInflated": "families.inflated:ZeroInflated",
    "families.links.BinaryLink": "families.links:BinaryLink",
    "families.links.PowerLink": "families.links:PowerLink",
    "families.mixed_copula.MixedCopula": "models.copreg.family:MixedCopula",
    "families.truncated.LeftTruncated": "families.truncated:LeftTruncated",
    "families.truncated.ZeroTruncated": "families.truncated:ZeroTruncated",
    "families.tweedie.Tweedie": "families.tweedie:Tweedie",
    "formula.blueprint.Blueprint": "formula.blueprint:Blueprint",
    "formula.blueprint.Specification": "formula.blueprint:Specification",
    "formula.contrasts.Choice": "formula.contrasts:Choice",
    "formula.contrasts.Coding": "formula.contrasts:Coding",
    "formula.design.Design": "formula.design:Design",
    "formula.design.Variable": "formula.design:Variable",
    "formula.evaluate.ColumnType": "formula.evaluate:ColumnType",
    "formula.evaluate.Memory": "formula.evaluate:Memory",
    "formula.formula.Formula": "formula.formula:Formula",
    "formula.frame.Frame": "formula.frame:Frame",
    "formula.grouping.Grouping": "formula.grouping:Grouping",
    "formula.grouping.RandomDesign": "formula.grouping:RandomDesign",
    "formula.smooth_terms.Smooth": "formula.smooth_terms:Smooth",
    "formula.smooth_terms.SmoothCall": "formula.smooth_terms:SmoothCall",
    "formula.smooths.PenalisedBSplines": "formula.smooths:PenalisedBSplines",
    "formula.smooths.ThinPlate": "formula.smooths:ThinPlate",
    "formula.smooths.TruncatedPowers": "formula.smooths:TruncatedPowers",
    "formula.table.Table": "formula.table:Table",
    "formula.terms.RandomTerm": "formula.terms:RandomTerm",
    "formula.terms.Terms": "formula.terms:Terms",
    "formula.values.Columns": "formula.values:Columns",
    "formula.values.Factor": "formula.values:Factor",
    "formula.values.Logical": "formula.values:Logical",
    "inference.draws.Draws": "models.bayes.draws:Draws",
    "inference.frequencies.FrequencyCheck": "tools.frequencies:FrequencyCheck",
    "inference.gini.Gini": "tools.gini:Gini",
    "inference.gini.Portfolio": "tools.gini:Portfolio",
    "inference.log_means.LogMeans": "tools.log_means:LogMeans",
    "inference.total_loss.TotalLoss": "models.copreg.total_loss:TotalLoss",
    "models.bcplm_result.BCPLM": "models.bayes.result:BCPLM",
    "models.bivariate.composition.Composition": "models.bivreg.composition:Composition",
    "models.bivariate.ranking.BivRegRanking": "models.bivreg.ranking:BivRegRanking",
    "models.bivariate.result.BivReg": "models.bivreg.result:BivReg",
    "models.call.Call": "fitting.call:Call",
    "models.copreg_result.CopReg": "models.copreg.result:CopReg",
    "models.cpglm.CPGLM": "models.tweedie.cpglm:CPGLM",
    "models.cpglmm.CPGLMM": "models.tweedie.cpglmm:CPGLMM",
    "models.freqsev_result.FreqSev": "models.freqsev.result:FreqSev",
    "models.freqsev_search.Search": "models.freqsev.search:PanelSearch",
    "models.glm.GLM": "models.glm.glm:GLM",
    "models.glm_nb.GLMNB": "models.glm.glm_nb:GLMNB",
    "models.glmer.GLMER": "models.mixed.glmer:GLMER",
    "models.hglm.HGLM": "models.mixed.hglm:HGLM",
    "models.hurdle.Hurdle": "models.counts.hurdle:Hurdle",
    "models.lmer.LMER": "models.mixed.lmer:LMER",
    "models.merged.MergedSource": "rows.merged:MergedSource",
    "models.sevreg.SevReg": "models.glm.sevreg:SevReg",
    "models.training.Census": "rows.training:RowTotals",
    "models.training.Encoder": "rows.training:Encoder",
    "models.training.Training": "rows.training:Training",
    "models.zcpglm.ZCPGLM": "models.tweedie.zcpglm:ZCPGLM",
    "models.zeroinfl.ZeroInfl": "models.counts.zeroinfl:ZeroInfl",
    "models.zerotrunc.ZeroTrunc": "models.counts.zerotrunc:ZeroTrunc",
}
#: Readers of a response, which a file only names. They are called only on the model's own rows.
READERS = {
    "models.bivariate.rows.two_counts": "models.bivreg.rows:two_counts",
    "models.checks.non_negative_response": "rows.responses:non_negative_response",
    "models.copreg.size_and_count": "models.copreg.fitter:size_and_count",
    "models.freqsev_panel.count_and_cost": "models.freqsev.panel:count_and_cost",
    "models.responses.binomial_response": "rows.responses:binomial_response",
    "models.responses.count_response": "rows.responses:count_response",
    "models.responses.positive_count_response": "rows.responses:positive_count_response",
    "models.responses.positive_response": "rows.responses:positive_response",
    "models.responses.real_response": "rows.responses:real_response",
    "models.sevreg.claim_response": "models.glm.sevreg:claim_response",
}
#: Each fitter's conventions, which a file names too.
CONVENTIONS = {
    "cpglm": "models.tweedie.cpglm:CONVENTIONS",
    "zcpglm": "models.tweedie.zcpglm:CONVENTIONS",
    "cpglmm": "models.tweedie.cpglmm:CONVENTIONS",
    "glm": "models.glm.glm:CONVENTIONS",
    "glmnet": "models.penalised.fitter:CONVENTIONS",
    "glm_nb": "models.glm.glm_nb:CONVENTIONS",
    "sevreg": "models.glm.sevreg:CONVENTIONS",
    "zeroinfl": "models.counts.zeroinfl:CONVENTIONS",
    "hurdle": "models.counts.hurdle:CONVENTIONS",
    "zerotrunc": "models.counts.zerotrunc:CONVENTIONS",
    "lmer": "models.mixed.lmer:CONVENTIONS",
    "glmer": "models.mixed.glmer:CONVENTIONS",
    "glmm": "models.mixed.glmm:CONVENTIONS",
    "gam": "models.mixed.gam:CONVENTIONS",
    "hglm": "models.mixed.hglm:CONVENTIONS",
    "bcplm": "models.bayes.fitter:CONVENTIONS",
    "copreg": "models.copreg.fitter:CONVENTIONS",
    "freqsev": "models.freqsev.fitter:CONVENTIONS",
    "bivreg": "models.bivreg.fitter:CONVENTIONS",
}


def _place(item: Any) -> str:
    return f"{item.__module__.removeprefix('cplm_py.')}:{item.__qualname__}"


# A family that users can name needs no line here: its name is its tag.
RECORDS |= {
    f"family.{name}": _place(entry.kind)
    for name, entry in FAMILIES.items()
    if _place(entry.kind) not in RECORDS.values()
}
_TAGS = {place: tag for tag, place in (RECORDS | READERS).items()}


def tag_of(item: Any) -> str | None:
    """The tag of a class or a function; None if no file may hold it."""
    return _TAGS.get(_place(item))


def find(tag: str, table: dict[str, str]) -> Any:
    """The class or function that a tag of one of the tables stands for."""
    if tag not in table:
        raise ValueError(f"it names {tag!r}")
    module, name = table[tag].split(":")
    return getattr(importlib.import_module(f"cplm_py.{module}"), name)
