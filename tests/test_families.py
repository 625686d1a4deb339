import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import cvc_torch as cvc
from cvc_torch.families import LabelKind, as_family, on_arrays

ORACLES = {
    "bernoulli": lambda s: stats.bernoulli(special.expit(s)),
    "bernoulli_probit": lambda s: stats.bernoulli(stats.norm.cdf(s)),
    "poisson": lambda s: stats.poisson(np.exp(s)),
    "gaussian": lambda s: stats.norm(s, np.sqrt(2.5)),
}


@pytest.mark.parametrize("name", ORACLES)
def test_distribution_matches_scipy(name):
    rng = np.random.default_rng(0)
    family, scores, uniforms = as_family(name), rng.uniform(-4, 4, 2000), rng.random(2000)
    oracle = ORACLES[name](scores)
    mean = on_arrays(family.mean, scores)
    y = family.quantile(uniforms, mean, 2.5)
    density = oracle.logpdf if name == "gaussian" else oracle.logpmf
    np.testing.assert_allclose(mean, oracle.mean())
    np.testing.assert_allclose(on_arrays(family.score, mean), scores, atol=1e-9)
    np.testing.assert_allclose(y, oracle.ppf(uniforms))
    np.testing.assert_allclose(on_arrays(family.variance, mean, [2.5]), oracle.var())
    np.testing.assert_allclose(on_arrays(family.log_prob, y, scores, [2.5]), density(y), atol=1e-10)


@pytest.mark.parametrize("name", ORACLES)
def test_derivatives_match_autograd(name):
    family = as_family(name)
    scores = torch.linspace(-6, 6, 24, dtype=torch.float64, requires_grad=True)
    y = torch.arange(24, dtype=torch.float64) % 2
    (first,) = torch.autograd.grad(family.log_prob(y, scores, 2.5).sum(), scores, create_graph=True)
    (second,) = torch.autograd.grad(first.sum(), scores)
    torch.testing.assert_close(family.derivatives(y, scores, 2.5), (first, -second))


def test_poisson_quantile_at_extremes():
    uniform, mean = np.meshgrid([2**-53, 1e-6, 0.5, 1 - 1e-9], [1e-12, 0.01, 3, 700, 1e6])
    counts = cvc.Poisson().quantile(uniform, mean)
    assert (stats.poisson.cdf(counts, mean) >= uniform).all()
    assert (stats.poisson.cdf(counts - 1, mean) < uniform).all()


@pytest.mark.parametrize(
    ("y", "positive"),
    [
        ([False, True, False], True),
        ([0, 1, 0], 1),
        (np.array([[-1.0], [1.0], [-1.0]]), 1),
        (["no", "Yes", "no"], "Yes"),
        (pd.Categorical(["well", "ill", "well"], categories=["well", "ill"]), "ill"),
        (pd.Series([False, True, False], dtype="boolean", index=[9, 3, 1]), True),
        (torch.tensor([0, 1, 0]), 1),
    ],
)
def test_binary_labels(y, positive):
    labels = cvc.Bernoulli().encode(y)
    assert labels.values.tolist() == [0, 1, 0]
    assert labels.positive == positive


def test_positive_class_can_be_chosen():
    assert cvc.Bernoulli(positive=1).encode([2, 1, 2]).values.tolist() == [0, 1, 0]
    with pytest.raises(ValueError, match="positive='c' is not a class"):
        cvc.Bernoulli(positive="c").encode(["a", "b"])


class SeveralNumbers(cvc.Gaussian):
    score_shape, has_classes = (3,), False


@pytest.mark.parametrize(
    ("family", "kind", "scores_each_class"),
    [
        (cvc.Gaussian(), LabelKind.NUMBER, False),
        (cvc.Poisson(), LabelKind.COUNT, False),
        (cvc.Bernoulli("probit"), LabelKind.TWO_CLASSES, False),
        (cvc.Categorical(classes=["a", "b"]), LabelKind.TWO_CLASSES, True),
        (cvc.Categorical(classes=["a", "b", "c"]), LabelKind.SEVERAL_CLASSES, True),
        (SeveralNumbers(), LabelKind.NUMBER, False),
    ],
)
def test_the_kind_of_label_is_apart_from_the_shape_of_a_score(family, kind, scores_each_class):
    assert (family.label_kind, family.scores_each_class) == (kind, scores_each_class)
