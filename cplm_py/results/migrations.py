"""Rewrite the ``model.json`` of an older format as the next format's.

These functions describe formats that are released, so they never change. They work on JSON alone.
"""

from __future__ import annotations

from typing import Any

Json = dict[str, Any]

#: The fitter of each class of format 1.
_FITTERS = {
    "models.cpglm.CPGLM": "cpglm",
    "models.zcpglm.ZCPGLM": "zcpglm",
    "models.cpglmm.CPGLMM": "cpglmm",
    "models.bcplm_result.BCPLM": "bcplm",
    "models.glm.GLM": "glm",
    "models.glm_nb.GLMNB": "glm_nb",
    "models.sevreg.SevReg": "sevreg",
    "models.zeroinfl.ZeroInfl": "zeroinfl",
    "models.hurdle.Hurdle": "hurdle",
    "models.zerotrunc.ZeroTrunc": "zerotrunc",
    "models.lmer.LMER": "lmer",
    "models.glmer.GLMER": "glmer",
    "models.hglm.HGLM": "hglm",
    "models.copreg_result.CopReg": "copreg",
    "models.freqsev_result.FreqSev": "freqsev",
    "models.bivariate.result.BivReg": "bivreg",
}
#: The fields that a `Model` takes over as they are, without any leading underscore.
_KEPT = (
    *("_call", "_formulas", "_family", "_blueprint", "_training", "weight_type", "_values"),
    *("_covariance", "_bases", "_effects", "_variances", "loglik", "n_params", "converged"),
    *("_notes", "_remarks", "_deviance", "null_deviance", "_pearson", "_quartiles"),
)


class _Records:
    """The records of format 2, in which each refers only to those before it."""

    def __init__(self) -> None:
        self.items: list[Json] = []

    def add(self, tag: str, /, **fields: Any) -> Json:
        self.items.append({"type": tag, "fields": fields})
        return {"record": len(self.items) - 1}

    def fields(self, reference: Json) -> Json:
        found: Json = self.items[reference["record"]]["fields"]
        return found


def _renumbered(value: Any, references: list[Json]) -> Any:
    if isinstance(value, list):
        return [_renumbered(x, references) for x in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    return references[content] if kind == "record" else {kind: _renumbered(content, references)}


def _search(fitter: str, old: Json, records: _Records) -> Json:
    if fitter == "zcpglm":
        return records.add("search.hurdle", zeros=bool(records.fields(old["_census"])["zeros"]))
    if fitter == "copreg":
        return records.add(
            "search.copula",
            method=old["method"],
            independent_values=old["_independent_values"],
            independent_loglik=old["_independent_loglik"],
        )
    if fitter == "bivreg":
        return records.add("search.pair", composition=old["_composition"], method=old["method"])
    return records.add("search.glm" if fitter == "glm" else "search.newton")


def _posterior(old: Json, records: _Records) -> Json:
    family = records.fields(old["_family"])
    low, high = (records.fields(family["base"]) if "base" in family else family)["bound_p"]["tuple"]
    options = dict(records.fields(old["_call"])["options"]["dict"])
    names = ("_draws", "sampler", "n_iter", "n_burnin", "n_thin", "divergences", "_acceptance")
    return records.add(
        "solution.posterior",
        **{name.lstrip("_"): old[name] for name in (*names, "_proposals", "_statistics")},
        fixed={"tuple": ["power"] if low == high else []},
        control=options.get("control") or {"dict": []},
    )


def _solution(fitter: str, old: Json, records: _Records) -> Json:
    if fitter == "bcplm":
        return _posterior(old, records)
    if fitter == "freqsev":
        names = ("_search", "independent", "_inverse", "n_policies", "_mean_size", "_remote_origin")
        return records.add("solution.panel", **{name.lstrip("_"): old[name] for name in names})
    if "_mixed" in old:
        if fitter == "hglm":
            gamma = old["rand_family"] == "gamma"
            method = records.add("method.hierarchical", gamma=gamma, adjusted=old["method"] == "HL")
        else:
            method = records.add("method.pql" if old.get("method") == "PQL" else "method.ml")
        return records.add(
            "solution.laplace", mixed=old["_mixed"], control=old["_control"], method=method
        )
    improper = "A fit has negative probabilities: refit it with constrain=True."
    return records.add(
        "solution.fixed",
        estimate=old["_estimate"],
        control=old["_control"],
        search=_search(fitter, old, records),
        inverse=old["_inverse"],
        expected_inverse=old.get("_expected_inverse"),
        draws=old.get("_draws"),
        objection=improper if old.get("_improper") else "",
    )


def _model(fitter: str, old: Json, records: _Records) -> Json:
    fields = {name.lstrip("_"): old[name] for name in _KEPT if name in old}
    if old.get("_remark"):
        fields["remarks"] = {"tuple": [old["_remark"]]}
    if old.get("_count_range"):
        fields["largest_count"] = old["_count_range"]["tuple"][1]
    if fitter == "glmer" and old["family"].startswith("quasi"):
        fields["pearson"] = old["dispersion"]
    return records.add(
        "Model",
        **fields,
        conventions=fitter,
        totals=old["_census"],
        iterations=old["iter"],
        solution=_solution(fitter, old, records),
    )


def from_version_1(document: Json) -> Json:
    """Gather each fit's flat fields into a `Model` and its solution."""
    records = _Records()
    references: list[Json] = []
    for record in document["records"]:
        tag = record["type"]
        fields = {name: _renumbered(x, references) for name, x in record["fields"].items()}
        if tag == "models.training.Training":
            fields["totals"] = fields.pop("census")
        elif tag in _FITTERS:
            fields = {"_model": _model(_FITTERS[tag], fields, records)}
        references.append(records.add(tag, **fields))
    result = _renumbered(document["result"], references)
    return {**document, "version": 2, "records": records.items, "result": result}
