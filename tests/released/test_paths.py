"""Old import paths, and the pickles that name them, still work."""

import pickle
from importlib import import_module
from pathlib import Path

import pytest

import cvc_torch as cvc
from cvc_torch import moved
from tests.released import stored

HERE = Path(__file__).parent


@pytest.mark.parametrize(
    "line",
    [
        "correction.generator Generator",
        "effects.base Covariance Effect Factors index_of indicator intersect",
        "effects.clusters Clusters",
        "effects.folds Fold",
        "effects.spatial Spatial",
        "learners.parallel ChunkedLearner map_fits pairs_for_cheap_fits single_thread",
        "learners.protocol Fit Learner Problem Scores",
        "lightning.callback CorrectedCV",
        "lightning.learner LightningLearner",
    ],
)
def test_what_the_manual_pointed_to_is_the_same_object(line):
    path, *names = line.split()
    for name in names:
        value = getattr(import_module(f"cvc_torch.{path}"), name)
        assert getattr(import_module(value.__module__), name) is value


def test_every_old_path_imports_and_no_other_does():
    for old in moved.NEW_PATHS:
        assert import_module(old).__name__ == old
    with pytest.raises(ModuleNotFoundError):
        import_module("cvc_torch.correction.nothing")


@pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning")
def test_pickled_learners_and_callbacks_act_as_new_ones():
    old, new = pickle.loads((HERE / "learners_0.3.pickle").read_bytes()), stored.learners()
    results = [
        cvc.cross_validate(
            own["net"],
            stored.X,
            stored.Y,
            effects=cvc.Clusters(stored.GROUP),
            cv=2,
            pairs=2,
            metrics=own["metric"],
        )
        for own in (old, new)
    ]
    assert str(results[0]) == str(results[1])
    assert old["lightning"] == new["lightning"]
    assert old["scores"].trouble == "did not converge"
    for method in ("refit", "last_layer", "hot_start"):
        assert old[method]._method is new[method]._method
        assert old[method].notes == ()
