"""`score`, for a model that is already trained."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn import metrics

import cvc_torch as cvc
from tests.helpers import clustered, finding, same, warns

pytestmark = pytest.mark.filterwarnings("error")
DATA = clustered(days=30, day_sigma=1.0)
LOSSES = (DATA.gaussian - DATA.fixed) ** 2


def run(effects, **options):
    return cvc.score(DATA.gaussian, DATA.fixed, effects=effects, family="gaussian", **options)


@pytest.mark.parametrize("shared", [False, True])
def test_the_standard_error_is_that_of_the_independent_units(shared):
    e = run(cvc.Clusters(DATA.group, shared=shared))["squared_error"]
    units = LOSSES if shared else LOSSES.reshape(40, 6).mean(axis=1)
    assert (e.estimate, e.standard_error) == pytest.approx((units.mean(), stats.sem(units)))


def test_a_metric_without_limits_gets_students_interval():
    bias = cvc.Metric("bias", lambda y, mean: np.mean(mean - y), higher_is_better=False)
    e = run(cvc.Clusters(DATA.group), metrics=bias, confidence=0.9)["bias"]
    means = (DATA.fixed - DATA.gaussian).reshape(40, 6).mean(axis=1)
    assert e.interval == pytest.approx(stats.ttest_1samp(means, 0).confidence_interval(0.9))


def test_crossed_and_nested_effects():
    crossed = run([cvc.Clusters(DATA.group), cvc.Clusters(DATA.day)])["squared_error"]
    centred, linked = LOSSES - LOSSES.mean(), np.maximum(same(DATA.group), same(DATA.day))
    # The two-way sandwich, which lacks only the factors for small samples.
    assert crossed.standard_error == pytest.approx(
        np.sqrt(centred @ linked @ centred) / 240, rel=0.06
    )
    nested = run([cvc.Clusters(DATA.group), cvc.Clusters(DATA.group // 2)])["squared_error"]
    assert nested.standard_error == pytest.approx(stats.sem(LOSSES.reshape(20, 12).mean(axis=1)))


def test_every_form_of_predictions_gives_scikit_learns_values():
    p, effects = special.expit(DATA.fixed), cvc.Clusters(DATA.group)
    expected = [metrics.log_loss(DATA.bernoulli, p), metrics.roc_auc_score(DATA.bernoulli, p)]
    for predictions, options in [
        (p, {}),
        (np.c_[1 - p, p], {}),
        (np.c_[1 - p, p], {"family": "categorical"}),
        (DATA.fixed[:, None], {"scale": "score"}),
        (np.c_[p, p + DATA.fixed], {"scale": "score"}),
    ]:
        result = cvc.score(
            DATA.bernoulli, predictions, effects=effects, metrics=["log_loss", "auc"], **options
        )
        assert list(result.to_frame().estimate) == pytest.approx(expected)
    assert "CV" not in str(result)


@pytest.mark.parametrize(
    ("effects", "trained_on", "figure"),
    [
        (cvc.Clusters(DATA.group), cvc.Clusters([39, 40, 41]), "cluster of 6 of the 240 rows"),
        (cvc.Clusters(DATA.group), cvc.Clusters(["0", "1"]), "cluster of 12 of the 240 rows"),
        (cvc.Clusters(DATA.group), cvc.Clusters([40, 41]), None),
        (cvc.Clusters(DATA.group, shared=True), cvc.Clusters(DATA.group), None),
        (cvc.Clusters(DATA.group, shared=True), cvc.Clusters([40, 41]), " 0%"),
        (cvc.Spatial(DATA.group, block_size=2), cvc.Spatial([1.5], block_size=2), "region of 12"),
        (cvc.Spatial(DATA.group, block_size=2), cvc.Spatial([40.5], block_size=2), None),
        (
            cvc.Spatial(DATA.X[:, :2], regions=DATA.group),
            cvc.Spatial([[9, 9]], regions=[3]),
            "of 6",
        ),
    ],
)
def test_units_in_common_with_the_training_rows(effects, trained_on, figure):
    if figure is None:
        assert not run(effects, trained_on=trained_on).warnings
    else:
        with warns("shared_units_unseen" if effects.shared else "trained_on_test_units", figure):
            run(effects, trained_on=trained_on)


def test_too_few_clusters_are_said_to_be_so():
    assert "2.5 effective" in finding(run(cvc.Clusters(DATA.group.clip(max=15))), "few_units")
    alone = run(cvc.Clusters(np.zeros(240)))
    assert np.isnan(alone["squared_error"].interval).all() and "No intervals" in str(alone)


def test_classes_in_place_of_probabilities():
    arguments = {
        "y": DATA.bernoulli,
        "predictions": DATA.fixed > 0,
        "effects": cvc.Clusters(DATA.group),
    }
    accuracy = cvc.score(**arguments, metrics="accuracy")["accuracy"].estimate
    assert accuracy == pytest.approx(metrics.accuracy_score(DATA.bernoulli, DATA.fixed > 0))
    with warns("clipped_predictions"):
        cvc.score(**arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"predictions": DATA.fixed}, "between 0 and 1.*scale='score'"),
        ({"predictions": np.full((240, 2), 0.3)}, "row 0 adds up to 0.6"),
        ({"predictions": np.zeros(7)}, r"must have shape \(240,\).*got \(7,\)"),
        ({"predictions": np.full(240, np.nan)}, "predictions must be finite"),
        ({"effects": cvc.Clusters([1, 2])}, "has 2 rows but y has 240"),
        ({"trained_on": DATA.group}, "trained_on must be Clusters"),
        ({"trained_on": [cvc.Clusters([1])] * 2}, r"trained_on must be \['Clusters'\]"),
        (
            {"predictions": np.full((240, 2), 0.5), "family": cvc.Bernoulli(positive=0)},
            "order could",
        ),
        ({"predictions": np.full((240, 4), 0.25), "family": "categorical"}, "lacks some classes"),
        ({"scale": "logit"}, "scale must be one of"),
    ],
)
def test_bad_input(options, message):
    defaults = {"predictions": np.full(240, 0.5), "effects": cvc.Clusters(DATA.group)}
    with pytest.raises((ValueError, TypeError), match=message):
        cvc.score(DATA.bernoulli, **defaults | options)


def test_columns_named_by_a_range_in_another_order_are_matched_by_name():
    chance = np.array([0.2, 0.7, 0.4, 0.1, 0.9, 0.3])
    # pandas 3 makes such a range of frame[[1, 0]].
    frame = pd.DataFrame(np.c_[chance, 1 - chance], columns=pd.RangeIndex(1, -1, -1))
    result = cvc.score([0, 1, 1, 0, 1, 0], frame, effects=cvc.Clusters(list("aabbcc")))
    assert result["auc"].estimate == 1
