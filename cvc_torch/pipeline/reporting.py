"""From the outcome of a study's fits to its results."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cvc_torch.design.held_out import HeldOut
from cvc_torch.design.study import Study
from cvc_torch.diagnostics import fits as diagnostics
from cvc_torch.diagnostics.cross_checks import cross_checks
from cvc_torch.effects.base import Effect, effect_names
from cvc_torch.estimation.assessment import Assessment, assess, difference
from cvc_torch.estimation.bias import (
    confusion_counts,
    corrected_confusion,
    corrected_roc,
    look_alike_share,
)
from cvc_torch.estimation.estimates import Roc
from cvc_torch.estimation.evidence import Evidence, Outcome
from cvc_torch.estimation.roc import roc_curve
from cvc_torch.families import Family, Labels
from cvc_torch.findings.finding import Finding
from cvc_torch.inputs import Floats
from cvc_torch.metrics.base import AreaUnderRoc, Measure
from cvc_torch.metrics.resolving import own_loss
from cvc_torch.results.comparison import Comparison, rank
from cvc_torch.results.confusion import Confusion
from cvc_torch.results.effect_summary import EffectSummary
from cvc_torch.results.result import Result
from cvc_torch.results.units import unit_metrics


def report(study: Study, outcomes: Mapping[str, Outcome]) -> Comparison:
    """Every learner's result and its difference from the best. Warnings are issued as well."""
    design = list(diagnostics.about_the_design(study))
    for finding in design:
        finding.issue(stacklevel=3)
    results, assessed = {}, {}
    for name, outcome in outcomes.items():
        own = [*diagnostics.about_the_fits(study, outcome), *cross_checks(study, outcome)]
        for finding in own:
            finding.issue(f"{name}: " if name else "", stacklevel=3)
        assessed[name] = {m.name: assess(study, outcome.evidence, m) for m in study.measures}
        results[name] = _result(study, outcome, assessed[name], design + own)
    best = assessed[rank(results)[0]]
    twins = max((o.evidence.bootstrap for o in outcomes.values()), key=lambda b: len(b.replicates))
    differences = {
        name: {metric: difference(study, own[metric], best[metric], twins) for metric in own}
        for name, own in assessed.items()
    }
    return Comparison(results, differences)


def described(
    family: Family,
    labels: Labels,
    effects: Sequence[Effect],
    measures: Sequence[Measure],
    evidence: Evidence,
    findings: Iterable[Finding],
) -> dict[str, Any]:
    """The fields of a `Result` that follow from the data and the scores alone."""
    y, ordinary, blocked = labels.values, evidence.ordinary, evidence.blocked
    tested, roc, confusion = y[ordinary.rows], None, None
    if family.has_classes:
        unknown = evidence.bootstrap.skipped
        raw = confusion_counts(tested, ordinary.scores, family)
        confusion = Confusion(
            labels.classes,
            raw,
            None if unknown else corrected_confusion(raw, family, evidence.bootstrap),
            confusion_counts(y[blocked.rows], blocked.scores, family) if blocked else None,
        )
        if len(raw) == 2 and np.ptp(tested) > 0:
            roc = _roc(family, y, evidence)
    findings = list(findings)
    return {
        "roc": roc,
        "confusion": confusion,
        "predictions": ordinary.by_row(len(y)),
        **(_blocked_by_row(blocked, len(y)) if blocked else {}),
        "units": unit_metrics(effects, measures, y, blocked or ordinary),
        "effects": tuple(map(EffectSummary.of, effect_names(effects), effects)),
        "family": family.name,
        "classes": labels.classes,
        "positive": labels.classes[1] if len(labels.classes) == 2 else None,
        "notes": tuple(finding.text for finding in findings if not finding.category),
        "warnings": tuple(finding.text for finding in findings if finding.category),
    }


def known_variances(effects: Sequence[Effect], family: Family) -> Any:
    """The layout of `Result.variances` where none was estimated."""
    return np.array([e.variance for e in effects] + [None] * family.has_dispersion, float)


def _blocked_by_row(blocked: HeldOut, n_rows: int) -> dict[str, Any]:
    """Each row's first test. The mean of several would score better than any one model does."""
    rows, first = np.unique(blocked.rows, return_index=True)
    scores, folds = np.full((n_rows, *blocked.scores.shape[1:]), np.nan), np.full(n_rows, -1)
    scores[rows], folds[rows] = blocked.scores[first], blocked.folds[first]
    return {"blocked_predictions": scores, "blocked_folds": folds}


def _roc(family: Family, y: Floats, evidence: Evidence) -> Roc:
    """The curves. Their `auc` is that of the held-out scores, until a study has estimated it."""
    area, ordinary, held = _area(family), evidence.ordinary, evidence.blocked
    raw, moved, _ = corrected_roc(area, 1, y[ordinary.rows], ordinary.scores, evidence.bootstrap)
    rates = np.where(evidence.bootstrap.skipped, np.nan, [moved.fpr, moved.tpr])
    blocked = None
    if held and np.ptp(y[held.rows]) > 0:
        blocked = roc_curve(y[held.rows], area.ranked(held.scores)[:, 1])
    return Roc(raw.thresholds, raw.fpr, raw.tpr, *rates, blocked=blocked, auc=(blocked or raw).auc)


def _area(family: Family) -> AreaUnderRoc:
    return AreaUnderRoc(name="auc", family=family)


def _estimated_auc(study: Study, evidence: Evidence, assessed: Mapping[str, Assessment]) -> float:
    """The estimate of the AUC, under whatever name it was asked for, or even if it was not."""
    for measure in study.measures:
        if isinstance(measure, AreaUnderRoc):
            return assessed[measure.name].estimate.estimate
    return assess(study, evidence, _area(study.problem.family)).estimate.estimate


def _result(
    study: Study, outcome: Outcome, assessed: Mapping[str, Assessment], findings: list[Finding]
) -> Result:
    family, effects, generator = study.problem.family, study.problem.effects, outcome.generator
    bootstrap = outcome.evidence.bootstrap
    found = described(family, study.labels, effects, study.measures, outcome.evidence, findings)
    if found["roc"]:
        found["roc"] = replace(found["roc"], auc=_estimated_auc(study, outcome.evidence, assessed))
    return Result(
        estimates={name: own.estimate for name, own in assessed.items()},
        variances=generator.variances if generator else known_variances(effects, family),
        generator=generator,
        look_alike_share=look_alike_share(own_loss(family), bootstrap),
        method=outcome.method,
        folds=len(study.folds),
        pairs=len(bootstrap.replicates),
        seed=study.problem.seed,
        confidence=study.confidence,
        **found,
    )
