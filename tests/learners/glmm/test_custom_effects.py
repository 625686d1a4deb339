"""A user's own effect is estimated as it describes itself, or refused before any training."""

import numpy as np
import pytest
import torch
from scipy import optimize, sparse, stats
from scipy.spatial.distance import cdist
from sklearn.linear_model import LinearRegression

import cvc_torch as cvc
from cvc_torch.effects.partitions import indicator
from cvc_torch.learners.glmm.fit import check_model
from tests.helpers import Untrainable, hat_matrix, same

rng = np.random.default_rng(0)
GROUP, DOSE = np.repeat(np.arange(30), 5), rng.normal(size=150)
PLACES = rng.uniform(0, 10, size=(150, 2))
SLOPES = 2 * rng.normal(size=30)[GROUP] * DOSE
Y = DOSE + SLOPES + rng.normal(size=30)[GROUP] + np.sin(PLACES[:, 0]) + rng.normal(size=150)


class Slope(cvc.Effect):
    def __init__(self, x=DOSE, **arguments):
        super().__init__(GROUP, shared=False, variance=None, name=None)
        self.x, self.arguments = x, arguments

    def take(self, rows):
        subset = super().take(rows)
        subset.x = self.x[rows]
        return subset

    def root(self, covariance):
        return indicator(self.blocks, np.sqrt(covariance.variance) * self.x)

    def join(self, other):
        raise NotImplementedError

    def gpboost_arguments(self):
        return {
            "group_data": self.blocks,
            "group_rand_coef_data": self.x[:, None],
            "ind_effect_group_rand_coef": [1],
            "drop_intercept_group_rand_effect": [True],
        } | self.arguments


def dense_fit(kernels):
    """The variances of the kernels and the residual that maximise the Gaussian likelihood."""
    design = np.column_stack([np.ones(150), DOSE])

    def loss(logs):
        total = sum(v * k for v, k in zip(np.exp(logs), [*kernels, np.eye(150)], strict=True))
        weighted = np.linalg.solve(total, design).T
        residuals = Y - design @ np.linalg.solve(weighted @ design, weighted @ Y)
        return np.linalg.slogdet(total)[1] + residuals @ np.linalg.solve(total, residuals)

    return np.exp(optimize.minimize(loss, np.zeros(len(kernels) + 1), tol=1e-3).x)


def glmm(effects, y=Y, family="gaussian"):
    return cvc.GLMM().fit(DOSE[:, None], y, effects=effects, family=family)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_a_random_coefficient_has_the_variance_of_the_dense_likelihood(size):
    effects = [Slope(), cvc.Clusters(GROUP), cvc.Spatial(PLACES, shared=True, range=2.0)]
    field = np.exp(-((cdist(PLACES, PLACES) / 2) ** 2))
    kernels = [same(GROUP) * np.outer(DOSE, DOSE), same(GROUP), field]
    np.testing.assert_allclose(
        glmm(effects[:size]).variances_, dense_fit(kernels[:size]), rtol=0.02
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("unit", [1e-4, 1e4])
@pytest.mark.parametrize(("family", "y"), [("gaussian", Y), ("bernoulli", Y > 0)])
def test_the_units_of_the_covariate_only_rescale_the_variance(unit, family, y):
    plain, scaled = (glmm(Slope(DOSE * factor), y, family).variances_[0] for factor in (1, unit))
    assert plain > 1
    assert scaled * unit**2 == pytest.approx(plain, rel=0.02)


@pytest.mark.filterwarnings("ignore::cvc_torch.CorrectionWarning")
@pytest.mark.parametrize("learner", [cvc.GLMM(), LinearRegression()])
def test_the_correction_of_a_random_coefficient_ignores_its_units(learner):
    X = DOSE[:, None] * np.column_stack([np.ones(150), PLACES[5 * GROUP] - 5])
    fold = np.random.default_rng(0).permutation(150) % 2
    options = {"family": "gaussian", "cv": fold, "pairs": 100}
    plain, scaled = (
        cvc.cross_validate(learner, X, Y, effects=Slope(unit * DOSE), **options) for unit in (1, 10)
    )
    assert 2 < plain.variances[0] < 8
    slopes, e = plain.variances[0] * same(GROUP) * np.outer(DOSE, DOSE), plain["squared_error"]
    total = slopes + plain.variances[1] * np.eye(150) if isinstance(learner, cvc.GLMM) else None
    expected = 2 * np.sum(hat_matrix(X, fold, total) * slopes) / 150
    assert abs(e.correction - expected) < 3 * e.mc_error + 1e-6 < expected
    assert scaled["squared_error"].correction == pytest.approx(
        plain["squared_error"].correction, rel=0.02
    )


class Uncut(Slope):
    take = cvc.Effect.take


class Undescribed(Slope):
    def gpboost_arguments(self):
        raise NotImplementedError


class Deviation(Slope):
    def root(self, covariance):
        return indicator(self.blocks, covariance.variance * self.x)


class Weighted(cvc.Clusters):
    def root(self, covariance):
        return 2 * super().root(covariance)


class Paired(cvc.Clusters):
    def gpboost_arguments(self):
        return {"group_data": self.blocks // 2}


class Stretched(cvc.Spatial):
    def gpboost_arguments(self):
        return super().gpboost_arguments() | {"gp_coords": self.points * [1, 3]}


class StretchedRoot(Stretched):
    def root(self, covariance):
        plain = cvc.Spatial(self.points * [1, 3], regions=self.blocks)
        return plain.root(covariance)


class Nugget(cvc.Spatial):
    def root(self, covariance):
        return sparse.hstack([super().root(covariance), sparse.eye_array(len(self))], format="csr")


class ByAxis(cvc.Spatial):
    def gpboost_arguments(self):
        return super().gpboost_arguments() | {"cov_function": "gaussian_ard"}


class Misnamed(cvc.nn.ExponentialKernel):
    @staticmethod
    def correlation(scaled):
        return 1 / (1 + scaled**2)


@pytest.mark.parametrize(
    ("effect", "message"),
    [
        (Slope(drop_intercept_group_rand_effect=None), "1 random intercept.* and 1 random coef"),
        (Slope(weights=DOSE**2), r"has \['weights'\]"),
        (Slope(group_rand_coef_data=DOSE**2), "different covariances"),
        (Uncut(), "cut every array"),
        (Undescribed(), "define it, or pass a Generator"),
        (Deviation(), "different covariances"),
        (Weighted(GROUP), "as constant_in_blocks says"),
        (Paired(GROUP), "different covariances"),
        (Stretched(PLACES, block_size=5), r"root\(\) and gpboost_arguments"),
        (StretchedRoot(PLACES, block_size=5), r"root\(\) and factors"),
        (Nugget(PLACES, block_size=5), "different covariances"),
        (ByAxis(PLACES, block_size=5), "one variance and one range"),
        (cvc.Spatial(PLACES, block_size=5, kernel=Misnamed), "give a kernel the name"),
    ],
)
def test_an_effect_that_contradicts_itself_is_refused(effect, message):
    with pytest.raises(ValueError, match=message):
        cvc.cross_validate(Untrainable(), PLACES, Y, effects=effect, family="gaussian")
    with pytest.raises(ValueError, match=message):
        glmm(effect)


class Powered(cvc.nn.Kernel):
    gpboost_arguments = {"cov_function": "powered_exponential", "cov_fct_shape": 1.5}  # noqa: RUF012

    @staticmethod
    def correlation(scaled):
        return torch.exp(-(scaled**1.5))


class Renamed(cvc.Spatial):
    unit = "plot"


class OnlyBlocks(cvc.Clusters):
    def gpboost_arguments(self):
        raise NotImplementedError


@pytest.mark.parametrize("kernel", ["gaussian", "exponential", "matern32", "matern52", Powered])
@pytest.mark.parametrize("options", [{"block_size": 5}, {"block_size": 0.01}, {"shared": True}])
def test_a_field_that_agrees_with_itself_is_estimated(kernel, options):
    field = Renamed(PLACES[:40], kernel=kernel, variance=1.0, range=2.0, **options)
    model = cvc.GLMM().fit(DOSE[:40, None], Y[:40], effects=field, family="gaussian")
    correlation = field.kernel.correlation(torch.tensor(cdist(PLACES[:40], PLACES[:40]) / 2))
    total = correlation.numpy() + model.variances_[-1] * np.eye(40)
    expected = stats.multivariate_normal(model.predict(DOSE[:40, None]), total).logpdf(Y[:40])
    assert model.log_likelihood_ == pytest.approx(expected, abs=1e-3)


def test_arguments_that_no_fit_reads_need_not_exist():
    own, plain = (glmm(kind(GROUP), Y > 0, "bernoulli") for kind in (OnlyBlocks, cvc.Clusters))
    assert own.variances_ == plain.variances_
    check_model([Undescribed()], cvc.Gaussian(), estimated=False)
