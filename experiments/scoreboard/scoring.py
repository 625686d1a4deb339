"""Applying the library's present rules to kept fits, and judging them against the truth."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

import cvc_torch as cvc
from cvc_torch.estimation.evidence import Evidence, Outcome
from cvc_torch.metrics.resolving import as_measures
from cvc_torch.pipeline.reporting import report
from cvc_torch.pipeline.stopping import first_pair_count, next_pair_count
from experiments import runner
from experiments.scoreboard.fitting import Record

ESTIMATORS = ("cv", "corrected", "blocked", "estimate")
TOO_FEW = ("few_units", "rare_class", "long_tail")


def score_record(record: Record) -> dict[str, float]:
    """One sample's row: "metric/estimator" for each metric, and some facts about the run."""
    study = record.study
    measures = as_measures(study.problem.metrics, study.problem.family, study.labels)
    record = replace(record, study=replace(study, measures=measures))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cvc.CorrectionWarning)
        comparison = report(record.study, as_by_default(record))
        variants = {
            name: report(record.study, {"": own})[""] for name, own in record.variants.items()
        }
    first, *others = record.outcomes
    result = comparison[first]
    row = record.references | {
        "warned": bool(result.warnings),
        "pairs": result.pairs,
        "too_few": any(finding.code in TOO_FEW for finding in result.findings),
        "look_alikes": result.look_alike_share,
    }
    for metric, e in result.estimates.items():
        row |= {f"{metric}/{name}": getattr(e, name) for name in ESTIMATORS}
        row |= {f"{metric}/low": e.interval[0], f"{metric}/high": e.interval[1]}
        for name, other in variants.items():
            row[f"{metric}/{name}"] = other[metric].corrected
            row[f"{metric}/{name}_estimate"] = other[metric].estimate
        if others:
            low, high = comparison.differences[comparison.ranking[1]][metric].interval
            row[f"{metric}/told_apart"] = low > 0 or high < 0
    return row


def as_by_default(record: Record) -> dict[str, Outcome]:
    """The outcomes with only as many of the kept pairs as the default rule would have drawn."""
    study, outcomes = record.study, record.outcomes
    most = max(len(own.evidence.bootstrap.replicates) for own in outcomes.values())

    def first(count: int) -> dict[str, Evidence]:
        def cut(own: Evidence) -> Evidence:
            kept = own.bootstrap.replicates[:count]
            return replace(own, bootstrap=replace(own.bootstrap, replicates=kept))

        return {name: cut(own.evidence) for name, own in outcomes.items()}

    count = first_pair_count(study, most)
    while (wanted := next_pair_count(study, count, most, first(count).values())) > count:
        count = wanted
    evidences = first(count)
    return {name: replace(own, evidence=evidences[name]) for name, own in outcomes.items()}


def judge(samples: pd.DataFrame, metric: str) -> dict[str, float]:
    """The estimate's accuracy and its interval's coverage on one design."""
    own = samples.filter(regex=f"^{metric}/").rename(columns=lambda name: name.split("/")[1])
    errors = own[[*ESTIMATORS, "plain_blocked"]].sub(own["truth"], axis="index")
    summary = runner.summarise(samples, metric)
    ratio, ratio_se = rmse_ratio(errors["estimate"], errors["plain_blocked"])
    # The truth has an error of its own, which is independent of the estimate's.
    side = np.where(errors["estimate"] < 0, own["high"], own["low"]) - own["estimate"]
    covered = errors["estimate"].abs() <= np.hypot(side, 1.96 * own["truth_error"])
    rmse, noise = summary.rmse["estimate"], np.mean(own["truth_error"] ** 2)
    if "floor" in own:
        floor = summary.rmse["floor"]
    else:
        # A test set of as many units as the sample has that many times the truth's variance.
        floor = np.sqrt(np.mean(own["truth_error"] ** 2 * (1 + samples["new_units_per_old"])))
    widths = np.hypot((own["high"] - own["low"]) / 2, 1.96 * np.sqrt(noise))
    found = {
        "samples": len(samples),
        "truth": own["truth"].mean(),
        "cv_bias": summary.bias["cv"],
        "correction": (own["corrected"] - own["cv"]).mean(),
        **{f"{name}_removed": summary.removed[name] for name in (*ESTIMATORS[1:], "plain_blocked")},
        **{f"{name}_removed_se": summary.removed_se[name] for name in ("corrected", "estimate")},
        "rmse": rmse,
        "ratio": ratio,
        "ratio_se": ratio_se,
        "corrected_ratio": summary.rmse["corrected"] / summary.rmse["plain_blocked"],
        "floor_ratio": floor / summary.rmse["plain_blocked"],
        "coverage": covered.mean(),
        "width": widths.mean() / (1.96 * rmse),
        **{name: samples[name].mean() for name in ("warned", "too_few", "pairs", "look_alikes")},
    }
    if "told_apart" in own:
        found["told_apart"] = own["told_apart"].mean()
    if "same_inputs" in own:
        same = own[["estimate", "corrected"]].sub(own["same_inputs"], axis="index")
        found["same_inputs_ratio"] = rmse_ratio(same["estimate"], same["corrected"])[0]
    return found


def rmse_ratio(errors: pd.Series, baseline: pd.Series) -> tuple[float, float]:
    """The ratio of two RMSEs on the same samples, with its standard error by the delta method."""
    top, bottom = errors**2, baseline**2
    ratio = np.sqrt(top.mean() / bottom.mean())
    return ratio, ratio * (top / top.mean() - bottom / bottom.mean()).sem() / 2
