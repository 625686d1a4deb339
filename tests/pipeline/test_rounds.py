"""A study only plans: whoever makes its fits, and in whatever order, the result is the same."""

import numpy as np
import pytest
from torch import nn

import cvc_torch as cvc
from cvc_torch.design.arguments import checked_study
from cvc_torch.fitting.rounds import PlannedFit
from cvc_torch.fitting.runner import run_rounds
from cvc_torch.pipeline.candidates import as_candidate
from cvc_torch.pipeline.procedure import Procedure
from cvc_torch.pipeline.reporting import report
from tests.helpers import LeastSquares, Untrainable, clustered

pytestmark = [
    pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning"),
    pytest.mark.usefixtures("few_refits"),
]
DATA = clustered()
OPTIONS = {"family": "gaussian", "cv": 3, "metrics": None, "seed": 0}


def rounds_of(learner, effects, method="auto", generator=None):
    study = checked_study(DATA.X, DATA.gaussian, effects=effects, **OPTIONS)
    return Procedure(study, {"": as_candidate(study, learner)}, method, None, generator).rounds()


def least_squares(fit):
    return cvc.Scores(*LeastSquares().fit_predict(cvc.Problem(DATA.X, cvc.Gaussian()), [fit]))


@pytest.mark.parametrize("effects", [cvc.Clusters(DATA.group), cvc.Temporal(np.arange(240))])
def test_a_study_can_be_replayed_from_fits_made_elsewhere(effects):
    stored, titles = [], []
    # Each pass starts anew, is given the scores so far, and stops at the first round without any.
    while True:
        rounds = rounds_of(Untrainable(), effects)
        try:
            planned = next(rounds)
            for scores in stored:
                planned = rounds.send(scores)
        except StopIteration as end:
            replayed = report(*end.value)[""]
            break
        titles.append(planned.title)
        stored.append([least_squares(own.fit) for own in planned.fits])
    expected = cvc.cross_validate(LeastSquares(), DATA.X, DATA.gaussian, effects=effects, **OPTIONS)
    assert (titles[0], titles[-1]) == ("Cross-validation", "Bootstrap")
    assert ("Forward folds" in titles) == isinstance(effects, cvc.Temporal)
    np.testing.assert_allclose(replayed.to_frame(), expected.to_frame())


@pytest.mark.parametrize("method", ["last_layer", "hot_start"])
def test_the_all_data_net_is_trained_once_for_the_generator_and_the_twins(method):
    class Counting(cvc.NetLearner):
        def train_one(self, problem, fit):
            sizes.append(len(fit.train))
            return super().train_one(problem, fit)

    sizes, learner = [], Counting(lambda: nn.Linear(4, 1), epochs=1)
    _, outcomes = run_rounds(
        rounds_of(learner, cvc.Clusters(DATA.group), method, "paper"), False, 20
    )
    assert sizes == [240]
    assert outcomes[""].evidence.bootstrap.partial


def test_named_test_sets_get_their_own_scores():
    tests = {"new": np.array([4, 2]), "known": np.array([3])}
    planned = PlannedFit(np.arange(2), np.zeros(2), tests, seed=0)
    test = planned.fit.test
    found = dict(planned.by_test(cvc.Scores(10.0 * test, "slow", embedding=-test[:, None])))
    for name, rows in tests.items():
        np.testing.assert_array_equal(found[name].values, 10 * rows)
        np.testing.assert_array_equal(found[name].embedding[:, 0], -rows)
        assert found[name].trouble == "slow"
