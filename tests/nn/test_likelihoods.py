import numpy as np
import pytest
import torch
from scipy import integrate, optimize, special, stats
from torch.func import functional_call

from cvc_torch import nn
from cvc_torch.families import FAMILIES, on_arrays

DISPERSION = 0.7
LOG_PROBS = {
    "bernoulli": lambda y, s: special.log_expit((2 * y - 1) * s),
    "bernoulli_probit": lambda y, s: special.log_ndtr((2 * y - 1) * s),
    "poisson": lambda y, s: y * s - np.exp(s) - special.gammaln(y + 1),
    "gaussian": lambda y, s: -((y - s) ** 2 / DISPERSION + np.log(2 * np.pi * DISPERSION)) / 2,
}
every_family = pytest.mark.parametrize("family", LOG_PROBS)


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def intercept_nll(family, **options):
    dispersion = DISPERSION if family == "gaussian" else None
    return nn.RandomInterceptNLL(family, dispersion=dispersion, **options)


def spatial_nll(family, variance=1.0, kernel=nn.GaussianKernel, **options):
    dispersion = DISPERSION if family == "gaussian" else None
    field = kernel(variance=variance, range=2.0)
    return nn.PairwiseSpatialNLL(family, field, dispersion=dispersion, **options)


def draw(family, scores, rng):
    means = on_arrays(FAMILIES[family].mean, scores)
    return FAMILIES[family].quantile(rng.random(len(scores)), means, DISPERSION)


def small_batch(family, kind, dtype=torch.float64, **options):
    """A module with its scores, labels and groups or coordinates; the last pair shares a place."""
    rng = np.random.default_rng(0)
    scores = rng.normal(size=6)
    y = torch.tensor(draw(family, scores, rng))
    scores = torch.tensor(scores, dtype=dtype, requires_grad=True)
    if kind == "clusters":
        return intercept_nll(family, **options).to(dtype), scores, y, [3, 1, 3, 3, 2, 1]
    coords = torch.tensor([[0, 0], [1, 1], [0, 0], [9, 0], [5, 5], [5, 5]], dtype=dtype)
    return spatial_nll(family, **options).to(dtype), scores, y, coords


def integrate_cluster(family, scores, y, sigma):
    def log_joint(b):
        return LOG_PROBS[family](y, scores + b).sum() - (b / sigma) ** 2 / 2

    mode = optimize.minimize_scalar(lambda b: -log_joint(b), bounds=(-20, 20)).x
    top = log_joint(mode)
    breaks = mode + np.array([-1, -0.1, -0.01, 0, 0.01, 0.1, 1])
    area, _ = integrate.quad(
        lambda b: np.exp(log_joint(b) - top), mode - 10 * sigma, mode + 10 * sigma, points=breaks
    )
    return top + np.log(area / sigma / np.sqrt(2 * np.pi))


@every_family
@pytest.mark.parametrize("sigma", [0.1, 1.5, 2.5])
def test_clusters_agree_with_scipy(float64, family, sigma):
    rng = np.random.default_rng(1)
    groups = np.repeat(np.arange(10), [1, 2, 20, 200, 2000] * 2)
    scores = rng.normal(size=len(groups))
    y = draw(family, scores + sigma * rng.normal(size=10)[groups], rng)
    # Clusters of zeros have the most lopsided posteriors.
    y[groups >= 5] = 0
    nll = intercept_nll(family, variance=sigma**2, reduction="none")
    expected = [
        -integrate_cluster(family, scores[groups == g], y[groups == g], sigma) for g in range(10)
    ]
    found = nll(torch.tensor(scores), torch.tensor(y), groups).detach()
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


@every_family
@pytest.mark.parametrize("distance", [0.0, 0.5, 2.0, 50.0])
def test_pairs_agree_with_scipy(float64, family, distance):
    scores = np.array([0.4, -1.1])
    y = np.array([30.0 if family == "poisson" else 1.0, 0.0])
    if distance == 0:
        expected = integrate_cluster(family, scores, y, 1.5)
    else:
        rho = np.exp(-distance / 2)
        grid = np.linspace(-12, 12, 481)
        effects = np.stack(np.meshgrid(grid, grid), axis=-1)
        prior = stats.multivariate_normal(cov=2.25 * np.array([[1, rho], [rho, 1]]))
        joint = np.exp(LOG_PROBS[family](y, scores + effects).sum(-1)) * prior.pdf(effects)
        expected = np.log(integrate.trapezoid(integrate.trapezoid(joint, grid), grid))
    nll = spatial_nll(family, 2.25, nn.ExponentialKernel, reduction="sum")
    coords = torch.tensor([[1.0, 1.0], [1 + 0.6 * distance, 1 - 0.8 * distance]])
    found = nll(torch.tensor(scores), torch.tensor(y), coords)
    assert found.item() == pytest.approx(-expected, abs=1e-6)


def test_plain_rules_are_the_textbook_sums(float64):
    scores, y = np.array([0.3, -0.8]), np.array([1.0, 0.0])
    z, w = np.polynomial.hermite.hermgauss(8)
    z, w = np.sqrt(2) * z, w / np.sqrt(np.pi)

    def chance(row, effect):
        return np.exp(LOG_PROBS["bernoulli"](y[row], scores[row] + 3 * effect))

    options = {"variance": 9.0, "nodes": 8, "adaptive": False, "reduction": "sum"}
    batch = torch.tensor(scores), torch.tensor(y)
    found = intercept_nll("bernoulli", **options)(*batch, [0, 0])
    assert found.item() == pytest.approx(-np.log(w @ (chance(0, z) * chance(1, z))), abs=1e-12)

    rho, weights = np.exp(-0.25), np.outer(w, w)
    weights[weights < 0.01 * weights.max()] = 0
    both = chance(0, z[:, None]) * chance(1, rho * z[:, None] + np.sqrt(1 - rho**2) * z)
    found = spatial_nll("bernoulli", prune=0.01, **options)(*batch, torch.tensor([0.0, 1.0]))
    assert found.item() == pytest.approx(-np.log(np.average(both, weights=weights)), abs=1e-12)


@every_family
@pytest.mark.parametrize("kind", ["clusters", "pairs"])
@pytest.mark.parametrize("options", [{}, {"nodes": 1}, {"nodes": 5, "adaptive": False}], ids=str)
def test_gradcheck(family, kind, options):
    nll, scores, *rest = small_batch(family, kind, **options)
    names, parameters = zip(*nll.named_parameters(), strict=True)

    def loss(scores, *values):
        return functional_call(nll, dict(zip(names, values, strict=True)), (scores, *rest))

    assert torch.autograd.gradcheck(loss, (scores, *parameters), atol=1e-7, rtol=1e-5)


@every_family
@pytest.mark.parametrize("kind", ["clusters", "pairs"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("adaptive", [True, False])
def test_gradients_stay_finite(family, kind, dtype, adaptive):
    for variance in (1e-60, 1e-12, 1.0, 100.0):
        nll, _, y, rest = small_batch(family, kind, dtype, variance=variance, adaptive=adaptive)
        for signs in ([1] * 6, [-1] * 6, [1, -1] * 3):
            scores = (50 * torch.tensor(signs, dtype=dtype)).requires_grad_()
            loss = nll(scores, y, rest)
            gradients = torch.autograd.grad(loss, [scores, *nll.parameters()])
            assert all(value.isfinite().all() for value in (loss, *gradients)), (variance, signs)


@every_family
@pytest.mark.parametrize("kind", ["clusters", "pairs"])
def test_no_variance_gives_the_plain_loss(float64, family, kind):
    nll, scores, y, rest = small_batch(family, kind, variance=1e-20)
    expected = -LOG_PROBS[family](y.numpy(), scores.detach().numpy()).mean()
    assert nll(scores[:, None], y, rest).item() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("kind", ["clusters", "pairs"])
def test_casts_leave_the_nodes_exact(kind):
    nll, *batch = small_batch("poisson", kind)
    before = nll(*batch)
    assert torch.equal(nll.to(torch.float32).to(torch.float64)(*batch), before)
    halved = nll.to(torch.bfloat16)(batch[0].bfloat16(), *batch[1:])
    assert halved.dtype == torch.float32
    assert halved.item() == pytest.approx(before.item(), rel=0.02)


@pytest.mark.parametrize("kind", ["clusters", "pairs"])
def test_state_dict_carries_every_parameter(kind):
    trained, *batch = small_batch("gaussian", kind)
    fresh = small_batch("gaussian", kind)[0]
    trained(*batch).backward()
    torch.optim.SGD(trained.parameters(), lr=1.0).step()
    assert not any(map(torch.equal, trained.parameters(), fresh.parameters()))
    fresh.load_state_dict(trained.state_dict())
    assert torch.equal(fresh(*batch), trained(*batch))


@every_family
def test_predicted_effects_are_posterior_modes(float64, family):
    nll, scores, y, groups = small_batch(family, "clusters", variance=2.0)
    rows = np.array(groups) == 3
    seen = y.numpy()[rows], scores.detach().numpy()[rows]
    mode = optimize.minimize_scalar(
        lambda b: b**2 / 4 - LOG_PROBS[family](seen[0], seen[1] + b).sum()
    ).x
    found = nll.predict_effects(scores, y, groups, torch.tensor([8, 3, 3]))
    np.testing.assert_allclose(found, [0, mode, mode], atol=1e-6)


@pytest.mark.parametrize(
    ("kernel", "nu"),
    [(nn.ExponentialKernel, 0.5), (nn.Matern32Kernel, 1.5), (nn.Matern52Kernel, 2.5)],
)
def test_kernels_are_matern_functions(float64, kernel, nu):
    distances = np.array([0.01, 0.7, 3.0, 20.0])
    s = np.sqrt(2 * nu) * distances / 2
    expected = 3 * 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)
    found = kernel(variance=3.0, range=2.0)(torch.tensor(distances)).detach()
    np.testing.assert_allclose(found, expected)


ZEROS = torch.zeros(2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: intercept_nll("poisson", variance=0), "variance must be finite and above 0"),
        (lambda: intercept_nll("poisson", nodes=0), "nodes must be at least 1"),
        (lambda: nn.RandomInterceptNLL("poisson", dispersion=2.0), "has no dispersion"),
        (lambda: nn.PairwiseSpatialNLL("poisson", nn.GaussianKernel), "kernel must be a Kernel"),
        (lambda: nn.PairwiseSpatialNLL("poisson", "rbf"), "matern32.*got 'rbf'"),
        (
            lambda: intercept_nll("poisson").predict_effects(ZEROS, ZEROS, [3, 3], ["3"]),
            "like '3' and groups like 3",
        ),
        (lambda: spatial_nll("poisson", prune=1), "prune must be below 1"),
        (lambda: intercept_nll("bernoulli")(ZEROS, ZEROS - 1, [0, 0]), "0 or 1.*got -1"),
        (lambda: intercept_nll("poisson")(ZEROS, ZEROS - 2, [0, 0]), "from 0.*got -2"),
        (lambda: intercept_nll("gaussian")(ZEROS, ZEROS / 0, [0, 0]), "finite.*got nan"),
        (lambda: intercept_nll("poisson")(torch.zeros(2, 2), ZEROS, [0, 0]), r"got \(2, 2\)"),
        (lambda: intercept_nll("poisson")(ZEROS, ZEROS, [0]), "groups has 1 rows"),
        (lambda: intercept_nll("poisson")(ZEROS, ZEROS[:1], [0, 0]), "y has 1 rows"),
        (lambda: spatial_nll("poisson")(*torch.zeros(3, 3)), "must be even, got 3"),
        (lambda: spatial_nll("poisson")(ZEROS, ZEROS, ZEROS / 0), "coords must be finite"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_kernel_may_be_named():
    rows = torch.zeros(2), torch.ones(2), torch.tensor([0.0, 0.5])
    named, built = (nn.PairwiseSpatialNLL("poisson", k) for k in ("matern32", nn.Matern32Kernel()))
    assert named(*rows) == built(*rows)
