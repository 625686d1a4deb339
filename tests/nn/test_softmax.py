import numpy as np
import pytest
import torch
from scipy import integrate, special, stats
from torch.func import functional_call

import cvc_torch as cvc
from cvc_torch.nn import PairwiseSpatialNLL, RandomInterceptNLL
from experiments.softmax_error import log_likelihoods, simulate

GROUPS = [3, 1, 3, 3, 2, 1, 3]


def small_batch(n_classes, dtype=torch.float64):
    rng = np.random.default_rng(0)
    scores = torch.tensor(rng.normal(size=(7, n_classes)), dtype=dtype, requires_grad=True)
    return scores, torch.tensor(rng.integers(n_classes, size=7)), GROUPS


def categorical(**options):
    return RandomInterceptNLL("categorical", **options)


def test_three_classes_agree_with_a_plain_integral_over_all_three_intercepts():
    scores, y, _ = small_batch(3)
    grid = np.linspace(-8, 8, 41)
    b = np.stack(np.meshgrid(grid, grid, grid), axis=-1)
    joint = stats.norm(scale=np.sqrt(3.0 / 2)).pdf(b).prod(-1)
    for row, label in zip(scores.detach().numpy(), y, strict=True):
        joint = joint * special.softmax(row + b, axis=-1)[..., label]
    for _ in range(3):
        joint = integrate.trapezoid(joint, grid)
    found = categorical(variance=3.0, reduction="sum")(scores, y, [0] * 7)
    assert found.item() == pytest.approx(-np.log(joint), abs=1e-6)


@pytest.mark.parametrize(
    ("n_classes", "variance", "tolerance"),
    [(3, 0.01, 1e-6), (3, 4, 1e-6), (3, 25, 1e-3), (4, 4, 1e-3)],
)
def test_few_classes_agree_with_a_grid(n_classes, variance, tolerance):
    clusters = list(simulate(n_classes, variance, (1, 6, 200), np.random.default_rng(1)))
    expected = [own.on_grid(101 if n_classes == 3 else 31) for own in clusters]
    np.testing.assert_allclose(
        log_likelihoods(clusters, variance), expected, atol=tolerance, rtol=0
    )


@pytest.mark.parametrize("n_classes", [6, 26])
def test_many_classes_agree_with_importance_sampling(n_classes):
    rng = np.random.default_rng(2)
    clusters = list(simulate(n_classes, 4.0, (1, 40), rng))
    expected = [own.sampled(rng, 2**15)[0] for own in clusters]
    np.testing.assert_allclose(log_likelihoods(clusters, 4.0), expected, atol=0.04, rtol=0)


def test_one_node_is_laplaces_method():
    clusters = list(simulate(5, 4.0, (1, 30), np.random.default_rng(3)))
    expected = [
        own.log_joint(mode[None])[0] + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
        for own in clusters
        for mode, covariance in [own.peak()]
    ]
    np.testing.assert_allclose(log_likelihoods(clusters, 4.0, nodes=1), expected, atol=1e-5)


def test_the_plain_rule_serves_small_clusters():
    clusters = list(simulate(3, 1.0, (1, 3), np.random.default_rng(4)))
    expected = [own.on_grid() for own in clusters]
    np.testing.assert_allclose(log_likelihoods(clusters, 1.0, adaptive=False), expected, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"nodes": 3}, {"adaptive": False}], ids=str)
@pytest.mark.parametrize("variance", [0.3, 30.0])
def test_two_classes_are_the_bernoulli_family(variance, options):
    scores, y, groups = small_batch(2)
    found = []
    for family, outputs in [
        ("bernoulli", scores[:, 1] - scores[:, 0]),
        ("bernoulli", scores),
        ("categorical", scores),
    ]:
        nll = RandomInterceptNLL(family, variance=variance, **options).double()
        loss = nll(outputs, y, groups)
        effects = nll.predict_effects(outputs, y, groups, [1, 9, 3])
        log_odds = effects if outputs.ndim == 1 else effects[:, 1] - effects[:, 0]
        found.append([loss, log_odds, *torch.autograd.grad(loss, [scores, nll.log_variance])])
    torch.testing.assert_close(found[1], found[0], atol=1e-9, rtol=0)
    torch.testing.assert_close(found[2], found[0], atol=1e-9, rtol=0)


@pytest.mark.parametrize("n_classes", [3, 6])
@pytest.mark.parametrize("options", [{"nodes": 1}, {"nodes": 4}, {"adaptive": False}], ids=str)
def test_gradcheck(n_classes, options):
    nll, (scores, *rest) = categorical(variance=5.0, **options).double(), small_batch(n_classes)

    def loss(scores, log_variance):
        return functional_call(nll, {"log_variance": log_variance}, (scores, *rest))

    assert torch.autograd.gradcheck(
        loss, (scores, nll.log_variance), atol=1e-7, rtol=1e-5, fast_mode=True
    )


@pytest.mark.parametrize("n_classes", [3, 26])
@pytest.mark.parametrize("variance", [1e-60, 100.0, 1e4])
@pytest.mark.parametrize("scale", [1, 50])
def test_float32_stays_close_to_float64_in_hard_cases(n_classes, variance, scale):
    clusters = list(simulate(n_classes, 25.0, (1, 8, 500), np.random.default_rng(5)))
    scores = scale * torch.tensor(np.vstack([own.scores for own in clusters]))
    y = torch.tensor(np.concatenate([own.y for own in clusters]))
    groups = np.arange(9).repeat([len(own.y) for own in clusters])
    nll, narrow = categorical(variance=variance, nodes=9), scores.float().requires_grad_()
    loss = nll(narrow, y, groups)
    # With intercepts and logits both in the hundreds, products of probabilities underflow.
    if variance * scale <= 1e4:
        assert loss.item() == pytest.approx(nll(scores, y, groups).item(), rel=1e-3, abs=1e-3)
    modes = [nll.predict_effects(own, y, groups, range(9)).float() for own in (narrow, scores)]
    torch.testing.assert_close(*modes, atol=0.01, rtol=0.001)
    assert all(g.isfinite().all() for g in torch.autograd.grad(loss, [narrow, nll.log_variance]))


def test_no_variance_gives_cross_entropy_even_with_a_masked_class():
    scores, y, groups = small_batch(5)
    masked = torch.nn.functional.pad(scores, (0, 1), value=-torch.inf)
    losses = (
        categorical(variance=1e-20)(masked, y, groups),
        torch.nn.functional.cross_entropy(scores, y),
    )
    torch.testing.assert_close(*([loss, *torch.autograd.grad(loss, scores)] for loss in losses))


def test_a_cluster_depends_on_neither_its_batch_nor_a_shift_of_its_rows():
    scores, y, groups = small_batch(7)
    nll, rows = categorical(variance=4.0, reduction="none"), [6, 0, 3, 2]
    alone = nll(scores[rows] + torch.arange(4)[:, None], y[rows], ["a"] * 4)
    spoilt = scores.detach().clone()
    spoilt[4] = torch.nan
    together = nll(spoilt, y, groups)
    torch.testing.assert_close(together[:1], alone)
    assert together.isnan().tolist() == [False, False, True]


def test_it_uses_no_global_randomness_and_trains_after_inference_mode():
    scores, *rest = small_batch(9)
    nll, state = categorical(nodes=13), torch.get_rng_state()
    with torch.inference_mode():
        first = nll(scores, *rest)
    second = nll(scores, *rest)
    second.backward()
    assert first == second
    assert torch.equal(state, torch.get_rng_state())


def test_autocast_changes_nothing():
    scores, *rest = small_batch(5, torch.bfloat16)
    with torch.autocast("cpu"):
        found = categorical()(scores, *rest)
    assert found == categorical()(scores.float(), *rest)


def test_predicted_effects_are_posterior_modes():
    for cluster in simulate(5, 9.0, (1, 50), np.random.default_rng(6)):
        seen = torch.tensor(cluster.scores), torch.tensor(cluster.y), ["ann"] * len(cluster.y)
        found = categorical(variance=9.0).predict_effects(*seen, ["bo", "ann"])
        expected = [np.zeros(5), cluster.peak()[0] @ cluster.contrasts]
        np.testing.assert_allclose(found, expected, atol=1e-5)


class Tempered(cvc.Categorical):
    def log_prob(self, y, score, dispersion=1.0):
        return super().log_prob(y, score / 2)


@pytest.mark.parametrize(
    ("family", "shape", "y", "message"),
    [
        ("categorical", (2,), [0, 1], r"shape \(n, C\).*got \(2,\)"),
        ("categorical", (2, 3, 1), [0, 1], r"got \(2, 3, 1\)"),
        ("categorical", (2, 3), [0, 3], "from 0 to 2.*got 3"),
        ("categorical", (2, 3), [0, -100], "got -100"),
        ("categorical", (2, 3), [0, 0.5], "got 0.5"),
        ("categorical", (2, 3), [[1, 0, 0], [0, 1, 0]], r"y must have shape.*got \(2, 3\)"),
        (cvc.Categorical(classes=list("abcd")), (2, 3), [0, 1], r"\(n, 4\).*got \(2, 3\)"),
        ("bernoulli", (2, 3), [0, 1], "family='categorical'"),
        (Tempered(), (2, 3), [0, 1], "Tempered has a log_prob of its own"),
    ],
)
def test_bad_input_is_named(family, shape, y, message):
    with pytest.raises((ValueError, TypeError), match=message):
        RandomInterceptNLL(family)(torch.zeros(shape), torch.tensor(y), [0, 0])


def test_a_field_for_classes_points_to_the_intercepts():
    with pytest.raises(ValueError, match="use RandomInterceptNLL"):
        PairwiseSpatialNLL("categorical", "gaussian")
