"""The estimate, its interval, and comparisons by them."""

import numpy as np
import pytest
from scipy import stats
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GroupKFold, LeaveOneGroupOut

import cvc_torch as cvc
from cvc_torch.estimation.intervals import interval
from cvc_torch.estimation.sampling import Variance
from tests.helpers import LeastSquares, clustered

pytestmark = pytest.mark.usefixtures("few_refits")
DATA = clustered()


def run(learner, data=DATA, **options):
    options = {"effects": cvc.Clusters(data.group), "family": "gaussian", "cv": 5} | options
    return cvc.cross_validate(learner, data.X, getattr(data, options["family"]), **options)


def test_the_interval_of_a_rate_is_wilsons():
    for errors in (0, 3, 20, 40):
        rate, wilson = errors / 40, stats.binomtest(errors, 40).proportion_ci(0.9, "wilson")
        degrees = 39 if errors in (0, 40) else np.inf
        found = interval(rate, Variance(rate * (1 - rate) / 40, degrees), 0.9, (0, 1))
        # At a limit the units are counted from the degrees, so Student's t replaces the normal.
        assert found == pytest.approx(tuple(wilson), abs=0.004 if degrees == 39 else 1e-9)


@pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning")
def test_intervals_cover_the_fold_models_true_error():
    errors, halves, covered, plain = [], [], [], []
    for seed in range(60):
        data, learner = clustered(seed, clusters=40, features=8), LeastSquares()
        e = run(learner, data, generator=cvc.Generator(data.fixed, [2.25, 1]), pairs=3)[
            "squared_error"
        ]
        design, true = np.c_[np.ones(240), data.X], np.r_[0, 1, -0.5, np.zeros(6)]
        misses = [np.linalg.lstsq(design[f.train], f.labels)[0] - true for f in learner.fits[:5]]
        truth = 3.25 + np.mean(np.square(misses) @ np.r_[1, [0.98] * 8])
        errors.append(e.estimate - truth), plain.append(e.cv - truth)
        halves.append(np.ptp(e.interval) / 2), covered.append(e.interval[0] < truth < e.interval[1])
        assert min(e.corrected, e.blocked) <= e.estimate <= max(e.corrected, e.blocked)
    assert np.mean(covered) >= 0.88
    assert abs(np.mean(errors)) < 3 * stats.sem(errors) < -np.mean(plain)
    assert np.mean(halves) < 1.5 * 1.96 * np.sqrt(np.mean(np.square(errors)))


def test_a_higher_confidence_widens_only_the_interval():
    low, high = (run(LeastSquares(), confidence=level) for level in (0.8, 0.995))
    narrow, wide = low["squared_error"], high["squared_error"]
    assert (narrow.estimate, narrow.standard_error) == (wide.estimate, wide.standard_error)
    assert wide.interval[0] < narrow.interval[0] < narrow.interval[1] < wide.interval[1]
    assert "99.5% interval" in str(high)


def test_without_twins_the_estimate_is_blocked_cv(tmp_path):
    learner = LeastSquares()
    result, whole = (
        run(learner, family="bernoulli", pairs=0),
        run(LeastSquares(), family="bernoulli"),
    )
    assert (len(learner.fits), result.generator, result.confusion.corrected) == (10, None, None)
    for name, e in result.estimates.items():
        assert e.estimate == e.blocked == whole[name].blocked
        assert e.interval[0] < e.estimate < e.interval[1] and np.isnan(e.corrected)
    result.save(tmp_path / "result.json")
    assert str(cvc.Result.load(tmp_path / "result.json")) == str(result)
    assert len(result.plot().axes[-1].lines) == 3


@pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning")
def test_pairs_are_added_until_their_noise_is_small():
    class Erratic(LeastSquares):
        def fit_predict(self, problem, fits):
            # Only the twins come with equal seeds in a row.
            noise = 30 * (fits[0].seed == fits[1].seed)
            jolts = [noise * np.sin(1e3 * fit.labels.sum() + fit.test) for fit in fits]
            return list(map(np.add, jolts, super().fit_predict(problem, fits)))

    calm = run(LeastSquares(), cv=20)
    assert calm.pairs < 20
    e = calm["squared_error"]
    assert e.mc_error <= max(e.standard_error / 3, e.correction / 5)
    assert calm.estimates == run(LeastSquares(), cv=20, pairs=calm.pairs).estimates
    assert run(Erratic(), cv=20).pairs == 20


def test_pooling_few_subjects_does_not_drag_the_auc_down():
    pooled, found, truths = [], [], []
    for seed in range(10):
        rng, subject = np.random.default_rng(seed), np.repeat(np.arange(8), 30)
        X = rng.normal(size=(240, 1))
        y = rng.logistic(size=240) < 0.6 * X[:, 0] + 2 * rng.normal(size=8)[subject]
        options = {"effects": cvc.Clusters(subject), "cv": LeaveOneGroupOut(), "metrics": "auc"}
        e = cvc.cross_validate(LogisticRegression(), X, y, **options)["auc"]
        # With one feature, any model that gets its sign right ranks the rows as it does.
        pooled.append(e.cv), found.append(e.estimate), truths.append(roc_auc_score(y, X[:, 0]))
    assert np.mean(found) == pytest.approx(np.mean(truths), abs=0.025)
    assert np.mean(pooled) < np.mean(truths) - 0.08
    for strategy in ("prior", "uniform"):
        blind = cvc.cross_validate(DummyClassifier(strategy=strategy), X, y, **options)
        assert blind["auc"].estimate == 0.5


def test_by_unit_has_each_clusters_held_out_error():
    names = np.array([f"p{g}" for g in DATA.group])
    effects = [cvc.Clusters(DATA.day, shared=True, name="day"), cvc.Clusters(names, name="person")]
    result = run(LeastSquares(), effects=effects, cv=GroupKFold(4), metrics=["mse", "mae"])
    errors = (DATA.gaussian - result.predictions).reshape(40, 6)
    table = result.by_unit()
    assert (table.index.name, list(table.index), set(table["rows"])) == (
        "person",
        list(names[::6]),
        {6},
    )
    np.testing.assert_allclose(
        table[["mse", "mae"]].T, [np.mean(errors**2, 1), np.abs(errors).mean(1)]
    )
    assert result.by_unit("day")["rows"].to_dict() == dict(enumerate(np.bincount(DATA.day)))
    assert result.plot_by_unit().axes[0].texts[0].get_text() == table["mse"].idxmax()
    with pytest.raises(ValueError, match=r"one of \['person', 'day'\], got 'ward'"):
        result.by_unit("ward")

    leaky = run(LeastSquares())
    assert leaky.by_unit()["squared_error"].mean() == pytest.approx(leaky["squared_error"].blocked)


class OnColumns(LeastSquares):
    def __init__(self, *columns):
        super().__init__()
        self.columns = list(columns)

    def fit_predict(self, problem, fits):
        return super().fit_predict(cvc.Problem(problem.X[:, self.columns], problem.family), fits)


def test_a_comparison_says_which_learners_the_data_can_tell_apart():
    data = clustered(clusters=150)
    learners = {"blind": OnColumns(2), "right": OnColumns(0, 1), "wider": OnColumns(0, 1, 2)}
    options = {"effects": cvc.Clusters(data.group), "family": "gaussian", "cv": 5}
    comparison = cvc.compare(learners, data.X, data.gaussian, **options)
    best, second, last = comparison.ranking
    assert (last, comparison.tied) == ("blind", (second,))
    assert f"cannot tell {best} apart from {second} on squared_error" in str(comparison)
    gap, own = (
        comparison.differences["blind"]["squared_error"],
        comparison["blind"]["squared_error"],
    )
    assert gap.estimate == own.estimate - comparison[best]["squared_error"].estimate
    # The two features explain 1.25 × 0.98 of the variance.
    assert 0 < gap.interval[0] < 1.225 < gap.interval[1]
    assert comparison.differences[second]["squared_error"].standard_error < own.standard_error / 5


def test_a_function_that_rises_with_quality_ranks_the_right_way():
    def accuracy(y, probability):
        return 1.0 * ((probability > 0.5) == y)

    data, learners = (
        clustered(sigma=0.5),
        {"dummy": DummyClassifier(), "model": LogisticRegression()},
    )
    options = {"effects": cvc.Clusters(data.group), "metrics": accuracy, "cv": 3, "pairs": 2}
    assert cvc.compare(learners, data.X, data.bernoulli, **options).best == "model"


def test_identical_learners_differ_by_exactly_nothing():
    options = {"effects": cvc.Clusters(DATA.group), "family": "gaussian", "cv": 5}
    comparison = cvc.compare(
        {"a": LeastSquares(), "b": LeastSquares()}, DATA.X, DATA.gaussian, **options
    )
    assert comparison.differences["b"]["squared_error"].interval == (0, 0)
    assert comparison.tied == ("b",)


@pytest.mark.filterwarnings("ignore::cvc_torch.DisagreementWarning")
def test_a_clear_gap_is_believed_although_blocked_folds_train_on_fewer_rows():
    rng = np.random.default_rng(0)
    first, second = rng.integers(40, size=(2, 3000))
    y = rng.normal(size=40)[first] + rng.normal(size=40)[second] + 0.1 * rng.normal(size=3000)
    X, effects = np.c_[np.eye(40)[first], np.eye(40)[second]], [*map(cvc.Clusters, (first, second))]
    blind = cvc.Generator(np.zeros(3000), [0, 0, 1])
    e = cvc.cross_validate(
        LeastSquares(), X, y, effects=effects, family="gaussian", generator=blind
    )["squared_error"]
    assert e.corrected < 0.02 < 1 < e.estimate
    assert e.interval[0] < 2.01 < e.interval[1]
