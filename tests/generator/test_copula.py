"""The generator for several classes, one label per cluster, odd counts and look-alike rows."""

import tracemalloc

import numpy as np
import pytest
from scipy import special, stats
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.neighbors import KNeighborsRegressor

import cvc_torch as cvc
from cvc_torch.design.held_out import HeldOut
from cvc_torch.families import on_arrays
from cvc_torch.generator.model import Copula
from cvc_torch.generator.recipes import Recipes
from cvc_torch.generator.simulator import simulator_of
from cvc_torch.metrics.base import indicators
from tests.helpers import LeastSquares, clustered, codes, finding

FAMILIES = [cvc.Bernoulli(), cvc.Categorical(classes=range(4)), cvc.Poisson(), cvc.Gaussian()]


def drawn(family, scores, effects, shares, ranges=None):
    variances = np.ones(len(effects) + family.has_dispersion)
    generator = cvc.Generator(scores, variances, ranges=ranges, copula=Copula(shares, 0.8))
    everything = np.arange(len(scores))
    return simulator_of(generator, family, effects).draw(np.random.default_rng(0), everything)


def refitted(y, family, effects, scores, X=None):
    rows = np.arange(len(y))
    held = HeldOut(y, scores, rows, effects[0].blocks % 5)
    return Recipes(y, family, effects, 0).from_blocked(held, X)[0]


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)
def test_labels_keep_their_marginal_and_their_conditional_means(family):
    scores = np.tile(np.linspace(-1, 0.5, 4) if family.score_shape else 0.7, (8000, 1)).squeeze()
    draw = drawn(family, scores, [cvc.Clusters(np.arange(8000) // 2)], [0.6])
    targets, means = indicators(draw.labels[0], family), draw.means[0]
    np.testing.assert_allclose(
        targets.mean(axis=0), on_arrays(family.mean, scores[:1])[0], rtol=0.07
    )
    # Given the effects, what is left of two rows of a cluster is independent.
    assert np.mean(np.prod((targets - targets.mean(axis=0)).reshape(4000, 2, -1), axis=1)) > 0.03
    left = np.prod((targets - means).reshape(4000, 2, -1), axis=1).sum(axis=1)
    assert abs(left.mean()) < 4 * stats.sem(left)
    if isinstance(family, cvc.Poisson):
        assert targets.var() == pytest.approx(np.exp(0.7) + 0.8 * np.exp(1.4), rel=0.12)


def test_crossed_shares_of_several_classes_are_recovered():
    rng, family = np.random.default_rng(0), FAMILIES[1]
    effects = [cvc.Clusters(rng.integers(count, size=6000), features=False) for count in (300, 200)]
    scores = rng.normal(size=(6000, 4))
    y = drawn(family, scores, effects, [0.4, 0.15]).labels[0]
    # Overconfident scores must be calibrated first.
    generator = refitted(y, family, effects, 3 * scores)
    np.testing.assert_allclose(generator.copula.shares, [0.4, 0.15], atol=0.06)
    means = special.softmax([generator.scores, scores], axis=-1)
    assert np.abs(means[0] - means[1]).mean() < 0.02


def test_the_range_of_a_field_is_recovered_for_several_classes():
    rng, family = np.random.default_rng(0), FAMILIES[1]
    region = np.arange(3000) // 30
    field = cvc.Spatial(rng.uniform(0, 4, (3000, 2)) + 9 * region[:, None], regions=region)
    scores = rng.normal(size=(3000, 4))
    generator = refitted(
        drawn(family, scores, [field], [0.7], [1.0]).labels[0], family, [field], scores
    )
    assert generator.ranges[0] == pytest.approx(1, rel=0.3)
    assert generator.copula.shares[0] == pytest.approx(0.7, abs=0.15)


@pytest.mark.filterwarnings("ignore::cvc_torch.DisagreementWarning")
@pytest.mark.parametrize("learner", [PoissonRegressor(alpha=1e-4), cvc.GLMM()], ids=type)
def test_sites_that_are_always_empty(learner):
    data, rng = clustered(clusters=60, sigma=0), np.random.default_rng(1)
    y = rng.poisson(np.exp(2.5 + 0.3 * data.X[:, 0])) * (rng.random(60) < 0.5)[data.group]
    result = cvc.cross_validate(
        learner, data.X, y, effects=cvc.Clusters(data.group), family="poisson", cv=4
    )
    for e in result.estimates.values():
        assert e.interval[0] < e.corrected < e.interval[1]
    simulator = simulator_of(result.generator, cvc.Poisson(), [cvc.Clusters(data.group)])
    labels = np.array([simulator.draw(rng, data.group[:1]).labels for _ in range(20)])
    assert (labels.mean(), labels.std()) == pytest.approx((y.mean(), y.std()), rel=0.2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("family", "count"), [("bernoulli", 2), ("categorical", 3)])
def test_one_label_per_cluster_is_an_ordinary_case(family, count, tmp_path):
    data = clustered(clusters=90, features=20)
    y = np.random.default_rng(0).integers(count, size=90)[data.group]
    X = data.X + np.eye(20)[y]
    options = {"effects": cvc.Clusters(data.group), "family": family, "cv": 4, "pairs": 12}
    result = cvc.cross_validate(LogisticRegression(), X, y, **options)
    e = result["log_loss"]
    # Features that give the cluster away make w_cv up to twice the true bias.
    assert 0.6 < e.correction / (e.blocked - e.cv) < 2
    assert finding(result, "constant_labels").subject == "clusters"
    assert "variance" not in str(result)

    result.save(tmp_path / "result.json")
    generator = cvc.Result.load(tmp_path / "result.json").generator
    again = cvc.cross_validate(LogisticRegression(), X, y, generator=generator, **options)
    assert again.estimates == result.estimates
    bound = cvc.Categorical(classes=range(3)) if count > 2 else cvc.Bernoulli()
    twins = simulator_of(generator, bound, [options["effects"]]).draw(np.random.default_rng(0), y)
    assert not np.ptp(twins.labels.reshape(2, 90, 6), axis=2).any()


def with_near_duplicates(clusters=40, scenes=4, shots=4, seed=0):
    """A cluster's rows come in bursts that share their inputs and their error, and nothing else."""
    rng = np.random.default_rng(seed)
    scene = np.repeat(np.arange(clusters * scenes), shots)
    X = rng.normal(size=(clusters * scenes, 5))[scene] + 0.02 * rng.normal(size=(len(scene), 5))
    y = X[:, 0] + rng.normal(size=clusters * scenes)[scene] + 0.3 * rng.normal(size=len(scene))
    return X, y, scene // scenes


@pytest.mark.filterwarnings("ignore::cvc_torch.DisagreementWarning")
def test_the_kernel_finds_the_leak_that_an_intercept_misses():
    X, y, group = with_near_duplicates()

    def run(**options):
        effects, learner = cvc.Clusters(group, **options), KNeighborsRegressor(3)
        return cvc.cross_validate(learner, X, y, effects=effects, family="gaussian", cv=5, pairs=5)

    kernel, intercept = run(), run(features=False)
    # A neighbour from the row's own burst has its error, whose variance is 1.
    own = np.mean(np.random.default_rng(0).binomial(3, 0.8, 10_000)) / 3
    assert kernel["squared_error"].correction == pytest.approx(2 * own, rel=0.3)
    assert intercept["squared_error"].correction < 0.4 * 2 * own
    assert (kernel.look_alike_share > 0.8, intercept.look_alike_share) == (True, 0)
    assert "look_alikes" in codes(kernel)
    assert run(features=X[:, :3] * [1, 1e3, 1e-3]).look_alike_share > 0.7
    assert run(features=np.random.default_rng(0).normal(size=X.shape)).generator.copula is None


def test_a_nets_embedding_serves_where_the_inputs_are_not_numbers():
    X, y, group = with_near_duplicates()

    class Reader(LeastSquares):
        def fit_predict(self, problem, fits):
            scores = super().fit_predict(cvc.Problem(X, problem.family), fits)
            embeddings = [X[fit.test] if fit.embed else None for fit in fits]
            return [cvc.Scores(s, embedding=e) for s, e in zip(scores, embeddings, strict=True)]

    texts = [f"text {row}" for row in range(len(y))]
    result = cvc.cross_validate(Reader(), texts, y, effects=cvc.Clusters(group), family="gaussian")
    assert result.generator.copula.look_alikes.share > 0.7


def test_intercepts_alone_seldom_get_a_kernel():
    found = 0
    for seed in range(12):
        data = clustered(seed, size=15)
        generator = refitted(
            data.gaussian, cvc.Gaussian(), [cvc.Clusters(data.group)], data.fixed, data.X
        )
        found += generator.copula is not None
    assert found <= 1


def test_a_kernel_in_large_clusters_takes_linear_memory():
    X, y, group = with_near_duplicates(clusters=4, scenes=500)
    effects, family = [cvc.Clusters(group)], cvc.Gaussian()
    tracemalloc.start()
    generator = refitted(y, family, effects, X[:, 0], X)
    simulator = simulator_of(generator, family, effects)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert generator.copula.look_alikes.share > 0.7
    assert simulator.copula_root.nnz < 260 * len(y) and peak < 8 * len(y) ** 2 / 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": np.eye(3)}, r"features has shape \(3, 3\) but labels has 4 rows"),
        ({"features": np.ones((4, 2))}, "features is constant"),
        ({"features": [0, 1, np.nan, 2]}, "features must be finite"),
        ({"features": np.eye(4), "variance": 1.0}, "pass one of the two"),
    ],
)
def test_bad_features(options, message):
    with pytest.raises(ValueError, match=message):
        cvc.Clusters([0, 0, 1, 1], **options)
