import numpy as np
import pytest
from sklearn.model_selection import GroupKFold, KFold, RepeatedKFold, StratifiedKFold

import cvc_torch as cvc
from cvc_torch.design.folds import ordinary_folds
from cvc_torch.effects.blocking import blocked_folds, leaks, thinned
from cvc_torch.effects.fold import training_size


@pytest.mark.parametrize("seed", range(20))
def test_blocked_folds_test_every_row_once_and_share_no_new_cluster(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(150, 400)
    labels = [rng.integers(rng.integers(4, 60), size=n) for _ in range(rng.integers(1, 3))]
    effects = [*map(cvc.Clusters, labels), cvc.Clusters(np.arange(n) % 2, shared=True)]
    folds = blocked_folds(effects, 0.9 * n, seed)
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(n))
    for fold in folds:
        for own in labels:
            assert set(own[fold.train]).isdisjoint(own[fold.test])


def test_nested_effects_cost_no_training_rows():
    pupil_class = np.arange(800) // 5
    folds = blocked_folds([cvc.Clusters(pupil_class), cvc.Clusters(pupil_class // 4)], 720, 0)
    assert (len(folds), training_size(folds)) == (10, 720)


def test_fewer_clusters_than_folds_leaves_one_out():
    assert len(blocked_folds([cvc.Clusters(np.arange(90) % 3)], 81, 0)) == 3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("cv", "count", "leaky"),
    [
        (4, 4, True),
        (np.int64(3), 3, True),
        (KFold(3, shuffle=True), 3, True),
        (KFold(3, shuffle=True, random_state=np.random.RandomState(1)), 3, True),
        (StratifiedKFold(3), 3, True),
        (RepeatedKFold(n_splits=2, n_repeats=3), 6, True),
        (GroupKFold(5), 5, False),
        (list("abc" * 20), 3, True),
        ([(np.arange(50), np.arange(50, 60))], 1, True),
    ],
)
def test_every_form_of_cv_repeats(cv, count, leaky):
    effects, y = [cvc.Clusters(np.arange(60) % 10)], np.arange(60) % 2.0
    first, second = (ordinary_folds(cv, y, effects, 0) for _ in range(2))
    assert len(first) == count
    assert [f.test.tolist() for f in first] == [f.test.tolist() for f in second]
    assert leaks(first, effects) == leaky


def test_few_clusters_get_more_folds_that_train_on_as_many_rows():
    group = np.arange(600) % 12
    folds = thinned(blocked_folds([cvc.Clusters(group)], 480, 0), 480, 0)
    assert (len(folds), training_size(folds)) == (12, 480)
    assert all(len(set(group[fold.train])) == 11 for fold in folds)


def test_blocked_folds_have_a_like_mix_of_classes():
    group = np.arange(400) // 5
    classes = 1.0 * np.random.default_rng(0).permutation(np.arange(80) % 4)[group]
    for fold in blocked_folds([cvc.Clusters(group)], 320, 0, classes=classes):
        assert np.bincount(classes[fold.test].astype(int)).tolist() == [20] * 4
