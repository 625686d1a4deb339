from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit, gammaln
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import KFold
from torch.utils.data import TensorDataset

import cvc_torch as cvc
from experiments import logistic, nets, poisson
from experiments.truth import Examined, Remembered, measure

pytestmark = [
    pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning"),
    pytest.mark.usefixtures("few_refits"),
]
RNG = np.random.default_rng(0)
GROUPS = np.arange(200) // 5
X = RNG.normal(size=(40, 3))[GROUPS] + RNG.normal(size=(200, 3))
Y = (X[:, 0] + 2 * RNG.normal(size=40)[GROUPS] + RNG.logistic(size=200) > 0).astype(float)
OPTIONS = {"effects": cvc.Clusters(GROUPS[:120], variance=4.0), "cv": KFold(3), "pairs": 2}
SHUFFLED = OPTIONS | {"cv": KFold(3, shuffle=True, random_state=0)}


def test_the_truth_is_that_of_refitted_fold_models():
    learner = Examined(LogisticRegression(), X[120:], folds=3)
    result = cvc.cross_validate(learner, X[:120], Y[:120], metrics=["log_loss", "auc"], **SHUFFLED)
    chances = [
        LogisticRegression().fit(X[train], Y[train]).predict_proba(X[120:])[:, 1]
        for train, _ in SHUFFLED["cv"].split(X[:120])
    ]
    assert learner.truth(result, Y[120:]) == pytest.approx(
        {
            "log_loss": np.mean([log_loss(Y[120:], own) for own in chances]),
            "auc": np.mean([roc_auc_score(Y[120:], own) for own in chances]),
        }
    )
    assert measure("log_loss", Y[:120], learner.blocked) == pytest.approx(
        result["log_loss"].blocked
    )
    other = cvc.cross_validate(learner, X[:120], Y[:120], **OPTIONS)
    with pytest.raises(ValueError, match="other fold models"):
        learner.truth(other, Y[120:])


@pytest.mark.parametrize(
    "kind", [np.asarray, pd.DataFrame, lambda rows: TensorDataset(torch.tensor(rows))]
)
def test_being_examined_changes_no_estimate(kind):
    net = cvc.NetLearner(partial(nets.mlp, 3, [4]), epochs=2, lr=0.05, mixed=True)
    examined = Examined(net, kind(X[120:]), folds=3)
    plain, wrapped = (
        cvc.cross_validate(learner, kind(X[:120]), Y[:120], method="last_layer", **SHUFFLED)
        for learner in (net, examined)
    )
    np.testing.assert_allclose(wrapped.to_frame(), plain.to_frame(), atol=1e-5)


def test_no_fit_is_made_twice_and_the_first_effects_stay():
    seen = []

    class Spy:
        def fit_predict(self, problem, fits):
            seen.extend(problem.effects[0].variance for _ in fits)
            return [X[fit.test, 0] * fit.labels.mean() for fit in fits]

    validate = partial(cvc.cross_validate, Remembered(Spy()), X[:120], Y[:120], **SHUFFLED)
    validate()
    validate()
    assert len(seen) == 3 + 9 + 4
    validate(effects=cvc.Clusters(GROUPS[:120], variance=1.0))
    assert seen == [4.0] * 20


def test_the_logistic_truth_is_the_mean_over_new_labels():
    rng = np.random.default_rng(1)
    true_scores, noise = rng.normal(size=(2, 110))
    scores = true_scores + noise
    chances = expit(true_scores + np.sqrt(1.25) * rng.normal(size=(2000, 110)))
    y = (rng.random(chances.shape) < chances).ravel()
    for metric, value in logistic.truth(scores, true_scores).items():
        assert value == pytest.approx(measure(metric, y, np.tile(scores, 2000)), abs=0.005)


def test_the_poisson_truth_is_the_mean_over_new_labels():
    rng = np.random.default_rng(2)
    # The rates lie on both sides of the switch from a sum to a series.
    kept = np.array([-1.0, 0.5, 3.4])
    y = rng.poisson(np.exp(kept + 0.4 * rng.normal(size=(400_000, 3))))
    found = poisson.truth(kept + 0.1, kept, 0.16)
    assert found["poisson_nll"] == pytest.approx(
        measure("poisson_nll", y, kept + 0.1, "poisson"), abs=0.01
    )
    assert found["poisson_nll"] - found["poisson_kernel"] == pytest.approx(
        gammaln(y + 1).mean(), abs=0.1
    )
