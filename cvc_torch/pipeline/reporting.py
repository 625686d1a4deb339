"""From the outcome of a study's fits to its results."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cvc_torch.design.held_out import HeldOut
from cvc_torch.design.study import Study
from cvc_torch.diagnostics.cross_checks import cross_checks
from cvc_torch.diagnostics.design import about_the_design
from cvc_torch.diagnostics.fits import about_the_corrections, about_the_fits
from cvc_torch.diagnostics.trained_model import about_the_predictions
from cvc_torch.effects.base import Effect, effect_names
from cvc_torch.estimation.assessment import Assessment, assess, assess_trained
from cvc_torch.estimation.bias import (
    look_alike_share,
)
from cvc_torch.estimation.breakdown import (
    by_unit,
    confusion_matrices,
    first_tests,
    has_roc,
    roc_curves,
)
from cvc_torch.estimation.differences import difference, is_beaten
from cvc_torch.estimation.evidence import Evidence, Outcome
from cvc_torch.estimation.selection import selected
from cvc_torch.families import Family, Labels
from cvc_torch.findings.finding import Finding, issue, notes_of, warnings_of
from cvc_torch.inputs import Floats
from cvc_torch.learners.glmm.estimator import with_residual
from cvc_torch.metrics.base import AreaUnderRoc, Measure
from cvc_torch.metrics.resolving import own_loss
from cvc_torch.results.comparison import Comparison, rank
from cvc_torch.results.confusion import Confusion
from cvc_torch.results.effect_summary import EffectSummary
from cvc_torch.results.result import SCORE, Result
from cvc_torch.results.units import UnitMetrics
from cvc_torch.twins.bootstrap import Bootstrap


def report(study: Study, outcomes: Mapping[str, Outcome]) -> Comparison:
    """Every learner's result and its difference from the best. Warnings are issued as well."""
    design = list(about_the_design(study))
    issue(design, stacklevel=3)
    results, assessed = {}, {}
    for name, outcome in outcomes.items():
        assessments = assess(study, outcome.evidence, study.measures)
        assessed[name] = dict(zip(study.problem.metrics, assessments, strict=True))
        estimates = {metric: own.estimate for metric, own in assessed[name].items()}
        own = [*about_the_fits(study, outcome), *cross_checks(study, outcome)]
        own += about_the_corrections(estimates, outcome.evidence.bootstrap)
        issue(own, f"{name}: " if name else "", stacklevel=3)
        results[name] = _result(study, outcome, assessed[name], design + own)
    twins = max((o.evidence.bootstrap for o in outcomes.values()), key=lambda b: len(b.replicates))
    return _comparison(study, results, assessed, twins)


def report_trained(
    study: Study, scored: Mapping[str, HeldOut], design: list[Finding]
) -> Comparison:
    """The same for models that were trained elsewhere, given the findings that they all share."""
    issue(design, stacklevel=3)
    family, effects = study.problem.family, study.problem.effects
    results, assessed = {}, {}
    for name, held in scored.items():
        own = list(about_the_predictions(study, held))
        issue(own, f"{name}: " if name else "", stacklevel=3)
        blocked = held if study.folds and not study.leaky else None
        evidence = Evidence(held, blocked, Bootstrap(skipped=study.leaky))
        assessments = zip(study.measures, assess_trained(study, held), strict=True)
        assessed[name] = {measure.name: assessment for measure, assessment in assessments}
        results[name] = Result(
            estimates={metric: one.estimate for metric, one in assessed[name].items()},
            roc=roc_curves(evidence, family, None) if has_roc(evidence, family) else None,
            variances=_known_variances(effects, family),
            generator=None,
            method=SCORE,
            folds=len(study.folds),
            pairs=0,
            fits=0,
            seed=0,
            confidence=study.confidence,
            **_described(study.labels, effects, study.measures, evidence, design + own),
        )
    return _comparison(study, results, assessed, Bootstrap())


def _comparison(
    study: Study,
    results: Mapping[str, Result],
    assessed: Mapping[str, Mapping[str, Assessment]],
    twins: Bootstrap,
) -> Comparison:
    ranking, first = rank(results), study.measures[0].name
    best = assessed[ranking[0]]
    differences = {
        name: {metric: difference(study, own[metric], best[metric], twins) for metric in own}
        for name, own in assessed.items()
    }
    beaten = tuple(
        name
        for name in ranking[1:]
        if is_beaten(
            study, assessed[name][first], best[first], differences[name][first], len(ranking)
        )
    )
    choice = selected(study, [list(assessed[name].values()) for name in ranking])
    return Comparison(results, differences, selected=choice, beaten=beaten)


def _result(
    study: Study, outcome: Outcome, assessed: Mapping[str, Assessment], findings: list[Finding]
) -> Result:
    family, effects = study.problem.family, study.problem.effects
    evidence, generator, roc = outcome.evidence, outcome.generator, None
    if has_roc(evidence, family):
        roc = roc_curves(evidence, family, _estimated_auc(study, evidence, assessed))
    return Result(
        estimates={name: own.estimate for name, own in assessed.items()},
        roc=roc,
        variances=generator.variances if generator else _known_variances(effects, family),
        generator=generator,
        look_alike_share=look_alike_share(own_loss(family), evidence.bootstrap),
        method=outcome.method,
        folds=len(study.folds),
        pairs=len(evidence.bootstrap.replicates),
        fits=outcome.fits,
        seed=study.problem.seed,
        confidence=study.confidence,
        **_described(study.labels, effects, study.measures, evidence, findings),
    )


def _described(
    labels: Labels,
    effects: Sequence[Effect],
    measures: Sequence[Measure],
    evidence: Evidence,
    findings: Sequence[Finding],
) -> dict[str, Any]:
    """The fields of a `Result` that follow from the data and the scores alone."""
    family, n_rows, names = measures[0].family, len(labels.values), effect_names(effects)
    new_first = sorted(zip(names, effects, strict=True), key=lambda pair: pair[1].shared)
    fields: dict[str, Any] = {
        "predictions": evidence.ordinary.by_row(n_rows),
        "units": tuple(
            UnitMetrics(name, *by_unit(effect, measures, evidence.least_leaky))
            for name, effect in new_first
            if 1 < effect.n_blocks < len(effect)
        ),
        "effects": tuple(map(EffectSummary.of, names, effects)),
        "family": family.name,
        "classes": labels.classes,
        "positive": labels.classes[1] if len(labels.classes) == 2 else None,
        "notes": notes_of(findings),
        "warnings": warnings_of(findings),
        "findings": tuple(findings),
    }
    if family.has_classes:
        fields["confusion"] = Confusion(labels.classes, *confusion_matrices(evidence, family))
    if evidence.blocked:
        fields["blocked_predictions"], fields["blocked_folds"] = first_tests(
            evidence.blocked, n_rows
        )
    return fields


def _known_variances(effects: Sequence[Effect], family: Family) -> Floats:
    """The layout of `Result.variances` where none was estimated."""
    return np.array(with_residual([effect.variance for effect in effects], None, family), float)


def _estimated_auc(study: Study, evidence: Evidence, assessed: Mapping[str, Assessment]) -> float:
    """The estimate of the AUC, under whatever name it was asked for, or even if it was not."""
    for measure in study.measures:
        if isinstance(measure, AreaUnderRoc):
            return assessed[measure.name].estimate.estimate
    area = AreaUnderRoc(name="auc", family=study.problem.family)
    return assess(study, evidence, [area])[0].estimate.estimate
