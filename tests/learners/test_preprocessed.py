"""Preprocessed against pipelines, and against transforming each fit by hand."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler, TargetEncoder
from torch import nn

import cvc_torch as cvc
from cvc_torch.fitting.capabilities import LinearLearner, NeuralLearner, offers
from cvc_torch.learners import preprocessed
from cvc_torch.learners.net.trainer import ChunkTrainer

pytestmark = pytest.mark.usefixtures("few_refits")
rng = np.random.default_rng(0)
GROUP = np.repeat(np.arange(24), 5)
NUMBERS = rng.normal(size=(24, 4))[GROUP] + 0.3 * rng.normal(size=(120, 4))
Y = NUMBERS[:, 0] + rng.normal(size=24)[GROUP] + rng.normal(size=120)
# Two kinds occur once, so the folds differ in width.
FRAME = pd.DataFrame({"x": NUMBERS[:, 0], "kind": ["p", "q", *rng.choice(list("abc"), 118)]})
FITS = [
    cvc.Fit(train, Y[train], test, seed)
    for seed in range(4)
    for test in [np.arange(seed, 120, 4)]
    for train in [np.setdiff1d(np.arange(120), test)]
]


def encoder(threshold=0.0):
    one_hot = OneHotEncoder(handle_unknown="ignore")
    return make_column_transformer(
        (StandardScaler(), ["x"]), (one_hot, ["kind"]), sparse_threshold=threshold
    )


def net(**options):
    return cvc.NetLearner(
        lambda: nn.Sequential(nn.LazyLinear(6), nn.Tanh(), nn.Linear(6, 1)).double(),
        **{"epochs": 3, "lr": 0.02, "batch_size": 30, **options},
    )


def problem(X, *, shared=False):
    return cvc.Problem(X, cvc.Gaussian(), (cvc.Clusters(GROUP, shared=shared),))


def scores(learner, task, fits=FITS):
    return np.concatenate([each.values for each in learner.fit_predict(task, fits)])


def validate(learner, X=NUMBERS, y=Y, **options):
    defaults = {"effects": cvc.Clusters(GROUP), "family": "gaussian", "cv": 2}
    return cvc.cross_validate(learner, X, y, **{**defaults, **options})


def numbers(result):
    estimate = result["squared_error"]
    return np.array([estimate.cv, estimate.correction, estimate.blocked])


@pytest.mark.parametrize(
    ("transformer", "X"),
    [(encoder(), FRAME), (encoder(1.0), FRAME), (SelectKBest(f_regression, k=2), NUMBERS)],
    ids=["dense", "sparse", "supervised"],
)
def test_it_equals_a_pipeline_on_folds_and_twins(transformer, X):
    wrapped = validate(cvc.Preprocessed(transformer, Ridge()), X, pairs=2)
    piped = validate(make_pipeline(transformer, Ridge()), X, pairs=2)
    np.testing.assert_allclose(numbers(wrapped), numbers(piped), rtol=1e-8)


@pytest.mark.parametrize(
    "inner", [cvc.GLMM(), net(), net(mixed=True)], ids=["glmm", "net", "mixed"]
)
def test_each_fit_gets_its_own_transform_and_effects(inner):
    task, expected = problem(NUMBERS, shared=True), []
    for fit in FITS:
        by_hand = PCA(2).fit(NUMBERS[fit.train]).transform(NUMBERS)
        expected.append(scores(inner, replace(task, X=by_hand), [fit]))
    actual = scores(cvc.Preprocessed(PCA(2), inner), task)
    np.testing.assert_allclose(actual, np.concatenate(expected), atol=1e-6)


def test_nets_of_unequal_widths_train_together_and_grouping_changes_nothing(monkeypatch):
    sizes, train = [], ChunkTrainer.train
    monkeypatch.setattr(
        ChunkTrainer,
        "train",
        lambda self, fits, *a: sizes.append(len(fits)) or train(self, fits, *a),
    )
    learner = cvc.Preprocessed(encoder(), net())
    together = scores(learner, problem(FRAME))
    monkeypatch.setattr(preprocessed, "_WAITING_BYTES", 1)
    np.testing.assert_allclose(scores(learner, problem(FRAME)), together, atol=1e-10)
    assert sizes == [4, 1, 1, 1, 1]


def test_clusters_of_one_row_stay_out_of_a_mixed_net():
    task = cvc.Problem(NUMBERS, cvc.Gaussian(), (cvc.Clusters(GROUP), cvc.Clusters(np.arange(120))))
    wrapped = scores(cvc.Preprocessed(FunctionTransformer(), net(mixed=True)), task)
    np.testing.assert_allclose(wrapped, scores(net(mixed=True), task), atol=1e-10)


def test_a_glmm_keeps_its_linear_method():
    wrapped, bare = validate(cvc.Preprocessed(StandardScaler(), cvc.GLMM())), validate(cvc.GLMM())
    assert wrapped.method == "linear"
    np.testing.assert_allclose(numbers(wrapped), numbers(bare), rtol=1e-4)


class NeedsLabels(TransformerMixin, BaseEstimator):
    def fit(self, X, y):
        self.best_ = np.abs(y @ X).argmax()
        return self

    def transform(self, X):
        return X[:, [self.best_]]


@pytest.mark.parametrize(
    "step", [SelectKBest(f_regression, k=1), TargetEncoder(target_type="continuous"), NeedsLabels()]
)
def test_a_step_that_learns_from_labels_is_refitted(step):
    learner = cvc.Preprocessed(make_pipeline(FunctionTransformer(np.round), step), cvc.GLMM())
    assert validate(learner, pairs=2).method == "refit"
    with pytest.raises(ValueError, match="method='linear' needs"):
        validate(learner, method="linear")


@pytest.mark.parametrize("method", ["last_layer", "hot_start"])
def test_approximations_use_the_transform_of_all_rows(method):
    generator = validate(cvc.GLMM()).generator
    options = {"method": method, "generator": generator, "pairs": 3}
    wrapped = validate(cvc.Preprocessed(encoder(), net()), FRAME, **options)
    by_hand = validate(net(), encoder().fit_transform(FRAME), **options)
    assert numbers(wrapped)[1] == pytest.approx(numbers(by_hand)[1], rel=1e-6)
    with pytest.raises(ValueError, match="needs a net"):
        validate(cvc.Preprocessed(encoder(), cvc.GLMM()), FRAME, method=method)


@pytest.mark.parametrize("method", ["refit", "hot_start"])
def test_a_scaled_target_makes_a_net_indifferent_to_units(method):
    learner = cvc.Preprocessed(StandardScaler(), net(), scale_target=True)
    small, large = (validate(learner, y=y, method=method) for y in (Y, 5e4 + 1e3 * Y))
    np.testing.assert_allclose(numbers(large), 1e6 * numbers(small), rtol=1e-3)


class Embedding:
    def fit_predict(self, problem, fits):
        return [
            cvc.Scores(np.zeros(len(f.test)), embedding=problem.X[f.test] if f.embed else None)
            for f in fits
        ]


def test_embeddings_pass_through_unscaled():
    fits = [replace(FITS[0], embed=True, test=np.arange(120)), FITS[1]]
    learner = cvc.Preprocessed(PCA(2), Embedding(), scale_target=True)
    asked, unasked = learner.fit_predict(problem(NUMBERS), fits)
    expected = PCA(2).fit(NUMBERS[fits[0].train]).transform(NUMBERS)
    np.testing.assert_allclose(asked.embedding, expected, atol=1e-10)
    assert unasked.embedding is None


def test_capabilities_are_those_of_the_innermost_learner():
    for inner, expected in [(Ridge(), []), (cvc.GLMM(), [LinearLearner]), (net(), [NeuralLearner])]:
        twice = cvc.Preprocessed(StandardScaler(), cvc.Preprocessed(PCA(2), inner))
        assert [kind for kind in (LinearLearner, NeuralLearner) if offers(twice, kind)] == expected


def test_it_pickles_and_leaves_the_transformer_unfitted():
    transformer = StandardScaler()
    learner = cvc.Preprocessed(transformer, cvc.GLMM())
    copy = pickle.loads(pickle.dumps(learner))
    np.testing.assert_array_equal(scores(copy, problem(NUMBERS)), scores(learner, problem(NUMBERS)))
    assert vars(transformer) == vars(clone(transformer))


def test_bad_arguments_are_named():
    for wrong in (StandardScaler, Ridge()):
        with pytest.raises(TypeError, match="transformer must be"):
            cvc.Preprocessed(wrong, cvc.GLMM())
    scaled = cvc.Preprocessed(StandardScaler(), cvc.GLMM(), scale_target=True)
    with pytest.raises(ValueError, match="needs family='gaussian', got 'bernoulli'"):
        validate(scaled, y=Y > 0, family="bernoulli")
    with pytest.raises(ValueError, match="known variance 2"):
        validate(scaled, effects=cvc.Clusters(GROUP, variance=2))
    with pytest.raises(ValueError, match="must keep all 120 rows"):
        validate(cvc.Preprocessed(FunctionTransformer(lambda X: X[1:]), cvc.GLMM()))
    with pytest.raises(ValueError, match="transformer's output must be numeric"):
        validate(cvc.Preprocessed(FunctionTransformer(), cvc.GLMM()), FRAME)
