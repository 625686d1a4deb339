"""What a reader should know about a result, in plain words."""

import numpy as np

from cvc_torch.correction.disagreement import disagreement
from cvc_torch.correction.estimates import estimate_loss
from cvc_torch.correction.generator import Generator
from cvc_torch.correction.methods.base import Method, Subject
from cvc_torch.correction.methods.linear import Linear
from cvc_torch.correction.study import Bootstrap, Study, Validation
from cvc_torch.effects.base import effect_names
from cvc_torch.effects.folds import COMPARABLE_SHARE, new_effects, training_size
from cvc_torch.losses import own_loss

_FEW_CLUSTERS = 10


def notes(
    study: Study, subject: Subject, generator: Generator | None, method: type[Method], pairs: int
) -> list[str]:
    """Facts about the design that explain the numbers."""
    effects = study.problem.effects
    if all(effect.shared for effect in effects):
        return ["Every effect is shared with future data, so CV needs no correction."]
    found = [
        f"Every cluster of {name} has one row, so it cannot flatter CV."
        for name, effect in zip(effect_names(effects), effects, strict=True)
        if not effect.shared and not effect.links_rows
    ]
    if generator is None or not study.leaky:
        return [*found, "No fold tests on a new cluster that it trains on: the correction is 0."]
    for name, effect, variance in zip(
        effect_names(effects), effects, generator.variances, strict=False
    ):
        if effect.shared and effect.variance is None and not Linear.suits(subject.learner):
            found.append(f"The variance of {name} is what the learner's scores leave unexplained.")
        if effect in new_effects(effects) and effect.variance is None:
            if variance == 0:
                found.append(f"The variance of {name} is estimated at 0, so it adds no correction.")
            if effect.n_blocks < _FEW_CLUSTERS:
                found.append(
                    f"With {effect.n_blocks} {effect.unit}s, the variance of {name} is rough."
                )
    if not study.blocked:
        found.append("No blocked folds exist: holding clusters out leaves nothing to train on.")
    elif not _comparable(study):
        found.append(
            f"Blocked folds train on {training_size(study.blocked):.0f} rows against CV's "
            f"{training_size(study.folds):.0f}, so blocked CV is pessimistic."
        )
    if 0 < pairs < len(study.folds):
        found.append(f"The pairs reach {pairs} of {len(study.folds)} folds, chosen at random.")
    if method.partial:
        found.append(f"{method.name} recovers only part of the bias; refit recovers all of it.")
    return found


def check_regions(study: Study) -> list[str]:
    """A warning for regions so small that holding one out holds out none of its neighbours."""
    effects = study.problem.effects
    return [
        f"Most regions of {name} hold one row ({effect.n_blocks} for {len(effect)} rows), so next "
        "to nothing is corrected. Use larger regions; with lonlat=True, block_size is in km."
        for name, effect in zip(effect_names(effects), effects, strict=True)
        if not (effect.constant_in_blocks or effect.shared) and effect.n_blocks > 0.8 * len(effect)
    ]


def check_against_blocked(
    study: Study, method: type[Method], validation: Validation, bootstrap: Bootstrap
) -> list[str]:
    """A warning if CV_c and blocked CV disagree on the family's own loss."""
    if not study.blocked or validation.blocked is None:
        return []
    family, ordinary = study.problem.family, validation.ordinary
    # One fixed loss, so that the verdict does not depend on which metrics were asked for.
    loss = own_loss(family)
    estimate = estimate_loss(
        loss, family, study.y, ordinary, bootstrap.replicates, validation.blocked, bootstrap.exact
    )
    y, blocked = study.y[ordinary.rows], validation.blocked.by_row(len(study.y))[ordinary.rows]
    gaps = loss.values(y, blocked, family) - loss.values(y, ordinary.scores, family)
    distance = disagreement(estimate, gaps, ordinary.rows, new_effects(study.problem.effects))
    # Blocked folds with far fewer training rows are expected to look worse.
    if distance is None or (distance > 0 and not _comparable(study)):
        return []
    if distance < 0:
        cause = "CV_c overshoots when the features give the cluster away and the learner memorises"
    elif method.partial:
        cause = f"{method.name} understates the bias, which method='refit' would not"
    else:
        cause = "Rows may be linked in a way that the effects do not describe"
    return [
        f"CV_c and blocked CV disagree on {loss.name}: {estimate.corrected:.4g} against "
        f"{estimate.cv + np.mean(gaps):.4g}, {abs(distance):.1f} standard errors apart. {cause}. "
        "Check the effects, and trust blocked CV meanwhile."
    ]


def _comparable(study: Study) -> bool:
    return training_size(study.blocked) >= COMPARABLE_SHARE * training_size(study.folds)
