"""The user's own folds and pandas indexes, and the warnings about them."""

import numpy as np
import pandas as pd
import pytest
from sklearn import model_selection as selection
from sklearn.ensemble import RandomForestClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression

import cvc_torch as cvc
from cvc_torch.design.fold_checks import are_random
from cvc_torch.design.folds import ordinary_folds
from tests.helpers import LeastSquares, clustered, warns

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("few_refits")]
DATA = clustered()


def run(learner, **options):
    defaults = {"X": DATA.X, "y": DATA.gaussian, "effects": cvc.Clusters(DATA.group)}
    return cvc.cross_validate(learner, **defaults | {"family": "gaussian", "cv": 5} | options)


TIME, PERSON = np.divmod(np.arange(240), 20)


@pytest.mark.parametrize(
    "cv",
    [
        selection.TimeSeriesSplit(3),
        selection.TimeSeriesSplit(3, gap=20, max_train_size=60),
        selection.KFold(3),
        TIME // 4,
        [(np.arange(180), np.arange(180, 240))],
    ],
    ids=["forward", "window", "stretches", "labels", "last quarter"],
)
def test_no_fit_trains_on_what_the_users_folds_forbid(cv):
    learner, y = LeastSquares(), DATA.gaussian + TIME
    result = run(learner, y=y, effects=cvc.Clusters(PERSON), cv=cv)
    folds, others = learner.fits[: result.folds], learner.fits[result.folds :]
    for fit in others:
        assert any({*fit.train} <= {*f.train} and {*fit.test} <= {*f.test} for f in folds)
    blocked = [fit for fit in others if np.array_equal(fit.labels, y[fit.train])]
    assert all(set(PERSON[fit.train]).isdisjoint(PERSON[fit.test]) for fit in blocked)
    tested = [sorted(np.concatenate([fit.test for fit in own])) for own in (blocked, folds)]
    assert tested[0] == tested[1]


def test_listed_folds_are_random_unless_they_follow_something():
    def judged(labels, X=DATA.X, effect=DATA.group):
        effects = [cvc.Clusters(effect)]
        folds = ordinary_folds(labels, DATA.gaussian, effects, 0)
        return are_random(labels, folds, X, DATA.gaussian, effects)

    rng = np.random.default_rng(0)
    assert all(judged(rng.permutation(240) % rng.integers(2, 30)) for _ in range(60))
    assert all(judged(rng.integers(5, size=240), effect=np.arange(240) // 80) for _ in range(20))
    assert not judged(DATA.fold, X=np.c_[DATA.X, DATA.fold + rng.normal(size=240)])
    assert not judged(DATA.fold, X=pd.DataFrame({"site": pd.Categorical(DATA.fold)}))
    assert not judged(DATA.fold, effect=10 * DATA.fold + DATA.day)
    assert not judged(DATA.gaussian + rng.normal(size=240) > 0)


def test_a_splitter_reads_the_real_inputs_and_any_iterable_of_splits_serves():
    class Strips(selection.BaseCrossValidator):
        def get_n_splits(self, *_, **__):
            return 3

        def _iter_test_indices(self, X, y=None, groups=None):
            yield from np.array_split(np.argsort(X[:, 0]), 3)

    expected = selection.cross_val_predict(LinearRegression(), DATA.X, DATA.gaussian, cv=Strips())
    splits = list(Strips().split(DATA.X))
    masks = [[np.isin(np.arange(240), rows) for rows in split] for split in splits]
    for cv in (Strips(), iter(splits), dict(enumerate(splits)).values(), masks):
        np.testing.assert_allclose(run(LeastSquares(), cv=cv, pairs=0).predictions, expected)


@pytest.mark.parametrize("spatial", [False, True])
def test_folds_that_hold_out_what_the_future_shares(spatial):
    places = DATA.group + 0.01 * DATA.X[:, 0]
    effect = cvc.Spatial(places, shared=True) if spatial else cvc.Clusters(DATA.group, shared=True)
    for cv in (selection.KFold(5), DATA.group % 4):
        with warns("shared_units_held_out"):
            run(LeastSquares(), effects=effect, cv=cv)
    for cv in (2, selection.ShuffleSplit(2, train_size=0.2)):
        assert not run(LeastSquares(), effects=effect, cv=cv).warnings


def test_pandas_indexes_in_other_orders():
    table = pd.DataFrame(DATA.X).assign(y=DATA.gaussian, group=DATA.group)
    shuffled, kept = table.sample(frac=1, random_state=0), table.set_axis(2 * table.index)
    with warns("index_mismatch", "X and effects (group)"):
        run(
            LeastSquares(),
            X=shuffled[[0]],
            y=shuffled.y,
            effects=cvc.Clusters(table.group),
            pairs=0,
        )
    # A frame that was rebuilt from an array has lost its index, but not its order.
    run(LeastSquares(), X=table[[0]], y=kept.y, effects=cvc.Clusters(kept.group), pairs=0)


@pytest.mark.parametrize("pairs", [0, 2])
def test_a_learner_that_ignores_its_labels_is_named(pairs):
    trained = FrozenEstimator(LinearRegression().fit(DATA.X, DATA.gaussian))
    with warns("ignores_labels"):
        run(trained, pairs=pairs)


def test_probabilities_of_0_matter_only_to_a_metric_that_they_can_ruin():
    forest = RandomForestClassifier(3)
    options = {"y": DATA.bernoulli, "family": "bernoulli", "cv": 2, "pairs": 0}
    assert not run(forest, metrics=["auc", "accuracy", "brier"], **options).warnings
    with warns("saturated") as issued:
        run(forest, **options)
    assert len(issued) == 1


def test_a_class_that_only_one_cluster_has():
    y = np.where(DATA.group == 0, "rare", np.where(DATA.bernoulli, "b", "a"))
    with warns("unseen_class", "6 rows (2.5%)", "['rare']"):
        result = run(LogisticRegression(), y=y, family="categorical", pairs=2)
    assert result.confusion.blocked[2, 2] == 0
    assert np.isfinite(result.to_frame()).all(axis=None)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (DATA.group % 3, {"family": "bernoulli"}, "pass family='categorical'"),
        (DATA.gaussian, {}, "must hold classes.*family='gaussian'"),
        (np.r_[9, DATA.bernoulli[1:]], {}, "one row only of class 9"),
        (
            DATA.group % 3,
            {"family": cvc.Categorical(classes=[0, 1])},
            "2.* at row 12, which is not",
        ),
        (DATA.group % 3, {"generator": "paper"}, "no form for the categorical"),
        (DATA.group % 3, {"generator": cvc.Generator(DATA.fixed, [1])}, r"shape \(240, 3\)"),
    ],
)
def test_bad_classes(y, options, message):
    with pytest.raises(ValueError, match=message):
        run(LogisticRegression(), y=y, **{"family": "categorical"} | options)
