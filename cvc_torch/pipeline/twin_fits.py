"""The rounds that give one learner's response to the twins."""

from collections.abc import Sequence

from cvc_torch import tuning
from cvc_torch.design.study import Study
from cvc_torch.estimation.bias import closed_form_multiple
from cvc_torch.fitting.protocol import Scores
from cvc_torch.fitting.rounds import Candidate, Round, Rounds
from cvc_torch.fitting.trouble import describe_error, is_unusable
from cvc_torch.generator.amounts import simulator_for_amounts
from cvc_torch.generator.model import Generator
from cvc_torch.generator.simulator import simulator_of
from cvc_torch.metrics.resolving import own_loss
from cvc_torch.pipeline.fold_fits import all_data_fit, all_data_net
from cvc_torch.twins.bootstrap import Bootstrap, Pair, Replicate, Twins
from cvc_torch.twins.linear_twins import LinearTwins
from cvc_torch.twins.linearisation import Linearisation
from cvc_torch.twins.methods import Method, check_last_layer


class TwinFits:
    """Adds pairs to a learner's bootstrap, by whichever method it uses.

    Attributes:
        pairs: The number of pairs that it has asked to be trained.
    """

    def __init__(self, study: Study, candidate: Candidate, method: Method, twins: Twins) -> None:
        self._study, self._candidate, self._method, self._twins = study, candidate, method, twins
        self._replicates: dict[int, Replicate] = {}
        self._linear: LinearTwins | None = None
        self._failed: Bootstrap | None = None
        self.pairs = 0

    def bootstrap(self, pairs: int) -> Rounds[Bootstrap]:
        """The bootstrap with this many pairs; with none if every metric has a closed form."""
        if self._failed is None:
            try:
                return (yield from self._with_pairs(pairs))
            except Exception as error:
                self._failed = failed_bootstrap(error)
        return self._failed

    def _with_pairs(self, pairs: int) -> Rounds[Bootstrap]:
        if self._method.is_linearised and self._linear is None:
            self._linear = LinearTwins((yield from self._linearised()), self._study.folds)
        if self._needs_draws():
            for batch in self._twins.batches(range(len(self._replicates), pairs)):
                scores = yield from self._scores(batch)
                for pair, first, second in zip(batch, scores[::2], scores[1::2], strict=True):
                    self._replicates[pair.index] = pair.replicate(first, second)
        return Bootstrap(
            [self._replicates[index] for index in range(len(self._replicates))],
            self._linear.score_covariance() if self._linear else None,
            self._method.is_partial,
        )

    def _scores(self, pairs: Sequence[Pair]) -> Rounds[list[Scores]]:
        if self._linear:
            return self._linear.scores(pairs)
        fits = [fit for pair in pairs for fit in pair.fits()]
        self.pairs += len(pairs)
        start = all_data_fit(self._study) if self._method is Method.HOT_START else None
        return (yield Round("Bootstrap", self._candidate, fits, start=start, optional=True))

    def _linearised(self) -> Rounds[Linearisation]:
        """The linear model that stands in for the learner."""
        learner, problem = self._candidate.learner, self._candidate.problem
        if self._method is Method.LINEAR:
            return Linearisation(learner.design(problem), self._twins.simulator, mixed=True)
        net = yield from all_data_net(self._study, self._candidate)
        features = net.last_layer_inputs()
        check_last_layer(problem.family, self._study.folds, lambda: features.shape[1])
        return Linearisation(features, self._twins.simulator, mixed=learner.mixed, by_descent=True)

    def _needs_draws(self) -> bool:
        family = self._study.problem.family
        # Classes always do, for the ROC and the confusion matrix.
        if family.has_classes or not (self._linear and self._linear.model.has_closed_form):
            return True
        return not all(map(closed_form_multiple, [own_loss(family), *self._study.measures]))


def failed_bootstrap(error: Exception) -> Bootstrap:
    """What stands for the twins after an error. Whatever it is, it must not cost the real fits."""
    return Bootstrap(skipped=True, failure=describe_error(error))


def unless_most_failed(bootstrap: Bootstrap) -> Bootstrap:
    """The bootstrap, or none if its usable pairs are too few to stand for the rest."""
    if not bootstrap.failed:
        return bootstrap
    lost = [own for own in bootstrap.replicates if not own.usable]
    trouble = next(filter(is_unusable, (lost[0].first.trouble, lost[0].second.trouble)))
    failure = f"in {len(lost)} of {len(bootstrap.replicates)} pairs, a fit {trouble}"
    return Bootstrap(skipped=True, failure=failure)


def twins_of(study: Study, generator: Generator | None, *, keeps_sign: bool) -> Twins | None:
    """The pairs to draw, or None if twins would be equal and the correction is 0.

    Args:
        keeps_sign: Whether amounts must not turn negative, as a learner will train on them.
    """
    if generator is None or not study.leaky:
        return None
    family, effects = study.problem.family, study.problem.effects
    if keeps_sign:
        simulator = simulator_for_amounts(generator, family, effects, study.y)
    else:
        simulator = simulator_of(generator, family, effects)
    redraws = tuning.LABEL_REDRAWS if any(own.needs_label_draws for own in study.measures) else 0
    twins = Twins(simulator, study.folds, study.problem.seed, redraws)
    return twins if simulator.twins_differ else None
