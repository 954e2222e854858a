"""What a cross-check has found, in sentences and tables."""

import numpy as np
import pandas as pd
from scipy.stats import binom

from pydsse.errors import listing
from pydsse.recorded.withholding.scores import (
    FROZEN,
    NEEDED,
    NO_ESTIMATE,
    NO_TIME_BASE,
    PREDICTED,
    CrosscheckFindings,
)
from pydsse.report.tables import TextTable, text_table

#: Readings that are judged together, by their kind.
FAMILIES = {
    "vm": "voltages",
    **dict.fromkeys(("va", "i_ang"), "angles"),
    **dict.fromkeys(("p_inj", "p_flow"), "active powers"),
    **dict.fromkeys(("q_inj", "q_flow"), "reactive powers"),
    "i_mag": "currents",
}
_ERRORS = ["rms_error", "bar", "estimate_bar", "power_flow_rms_error"]
#: 95% bars hold if they cover between these shares, or if chance explains the rest.
_LEAST_PCT, _MOST_PCT, _BY_CHANCE = 90, 99, 0.01
_LEAST_READINGS = 20  # among fewer, 95% bars should miss less than one
_FAR_OFF = 2  # a meter's RMS error, in its bars
#: An estimate with less of the bar than this could be twice as wrong as it says, and still pass.
_TELLING_SHARE = 1 / 3
_SAME = 1.1  # errors within this factor count as alike
_UNPREDICTED = {
    FROZEN: "The readings of {} never change, and the other meters contradict them. They look "
    "frozen, and do not count in this verdict.",
    NEEDED: "Nothing else can predict {}. Such a meter is not withheld, since the network would "
    "not be observable without it.",
    NO_TIME_BASE: "Nothing else can predict {}: no other angle was sampled at the same instants.",
    NO_ESTIMATE: "There was no estimate at any time at which {} reported.",
}


def predicted_scores(found: CrosscheckFindings) -> pd.DataFrame:
    scores = found.scores[found.scores["status"] == PREDICTED]
    return scores.assign(family=scores["kind"].map(FAMILIES))


def by_family(found: CrosscheckFindings) -> pd.DataFrame:
    """Each meter counts the same, however often it reports."""
    scores = predicted_scores(found)
    groups = scores.assign(**(scores[_ERRORS] ** 2)).groupby(["family", "unit"], sort=False)
    table = np.sqrt(groups[_ERRORS].mean())
    table["coverage_pct"], table["meters"] = groups["coverage_pct"].mean(), groups.size()
    covered, count = table["coverage_pct"] / 100, groups["n_predicted"].sum()
    is_rare = binom.cdf((covered * count).round(), count, 0.95) < _BY_CHANCE
    table["narrow"] = (table["coverage_pct"] < _LEAST_PCT) & is_rare
    table["unclear"] = (table["coverage_pct"] < _LEAST_PCT) | (count < _LEAST_READINGS)
    is_rare = binom.sf((covered * count).round() - 1, count, 0.95) < _BY_CHANCE
    table["wide"] = (table["coverage_pct"] > _MOST_PCT) & is_rare
    order = list(FAMILIES.values()).index
    return pd.DataFrame(table).reset_index().sort_values("family", key=lambda n: n.map(order))


def _joined(families: pd.Series) -> str:
    return " and ".join(listing(families).rsplit(", ", 1))


def _lead(families: pd.DataFrame) -> str:
    if not len(families):
        return "No withheld reading could be predicted, so the error bars are untested."
    if len(narrow := families["family"][families["narrow"]]):
        return f"The 95% error bars are too narrow for the withheld {_joined(narrow)}."
    if len(unclear := families["family"][families["unclear"]]):
        return f"There are too few readings to tell if the 95% bars hold for {_joined(unclear)}."
    if len(wide := families["family"][families["wide"]]):
        return f"The 95% error bars hold, and are wider than they need be for {_joined(wide)}."
    return "The 95% error bars hold for the withheld readings."


def far_off(found: CrosscheckFindings) -> pd.Series:
    """The meters whose readings are far outside their bars, the worst first."""
    scores = predicted_scores(found)
    misses = scores["rms_error"] / scores["bar"]
    return scores["meter"][misses[misses > _FAR_OFF].sort_values(ascending=False).index]


def _reservations(found: CrosscheckFindings, families: pd.DataFrame) -> list[str]:
    sentences = []
    if len(families) and "voltages" not in set(families["family"]):
        sentences.append("No voltage was predicted, so the bars of the voltages are untested.")
    worse = families["rms_error"] > _SAME * families["power_flow_rms_error"]
    if worse.any():
        names = _joined(families["family"][worse])
        sentences.append(f"A plain power flow predicts the {names} better than the estimate does.")
    if len(far := far_off(found)):
        sentences.append(
            f"The readings of {listing(far)} are far outside their bars. "
            "Either those meters are wrong, or the estimate is wrong where they are."
        )
    if (weak := families["estimate_bar"] < _TELLING_SHARE * families["bar"]).any():
        sentences.append(
            f"For {_joined(families['family'][weak])}, the bars are mostly the withheld meters' "
            "own σ, so they say little about the estimate's much smaller σ."
        )
    for status, sentence in _UNPREDICTED.items():
        if len(names := found.scores["meter"][found.scores["status"] == status]):
            sentences.append(sentence.format(listing(names)))
    return sentences


def verdict(found: CrosscheckFindings) -> tuple[str, list[str]]:
    families = by_family(found)
    sentences = [
        f"For the {own['family']} of {own['meters']:,} meter{'s' * (own['meters'] > 1)}, the bars "
        f"of ±{own['bar']:.2g} {own['unit']} cover {own['coverage_pct']:.0f}%. The RMS error is "
        f"{own['rms_error']:.2g} {own['unit']}"
        + f", and a plain power flow's is {own['power_flow_rms_error']:.2g}"
        * bool(np.isfinite(own["power_flow_rms_error"]))
        + "."
        for own in families.to_dict("records")
    ]
    return _lead(families), sentences + _reservations(found, families)


def method_sentence(found: CrosscheckFindings) -> str:
    run, scores = found.run, predicted_scores(found)
    early = int((scores["n_readings"] - scores["n_predicted"] - scores["n_failed"]).sum())
    return (
        f"The method {run['method']} predicted {run['n_predicted']:,} of {run['n_readings']:,} "
        f"readings, in {run['n_runs']:,} run{'s' * (run['n_runs'] != 1)}."
    ) + f" For {early:,} of the rest, too few other meters had reported yet." * bool(early)


def score_table(found: CrosscheckFindings) -> TextTable:
    shown = ["meter", "unit", "status", "n_predicted", "coverage_pct", "mean_error", *_ERRORS]
    table = found.scores.sort_values("coverage_pct", kind="stable")[shown]
    return text_table("The meters, with the worst coverage first", table, most=500)
