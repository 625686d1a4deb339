"""How a linear model's out-of-fold scores respond to new labels, to first order.

On a fold's training rows, with V = Cov(y), the refitted score is η + H (y* − μ), where
H = X_test (Xᵀ D V⁻¹ D X)⁻¹ Xᵀ D V⁻¹. Nothing of size n × n is formed.
"""

from collections.abc import Sequence

import numpy as np

from cvc_torch import tuning
from cvc_torch.effects.fold import Fold
from cvc_torch.effects.solver import solve_effects
from cvc_torch.families import on_arrays
from cvc_torch.generator.moments import Moments, marginal_moments
from cvc_torch.generator.simulator import Draw, Simulator
from cvc_torch.inputs import Floats
from cvc_torch.learners.glmm.basis import Basis
from cvc_torch.learners.glmm.fit import check_enough_rows


class Linearisation:
    """A linear model on `features`, expanded around a generator.

    Args:
        features: Shape (n, p), without an intercept. Collinear or constant columns are harmless.
        simulator: The generator with its effects.
        mixed: Whether the model is fitted with the effects, or as if rows were independent.
        by_descent: Whether it is a net's layer, which is not fitted to convergence.
        moments: The simulator's marginal moments, if they are at hand.
    """

    def __init__(
        self,
        features: Floats,
        simulator: Simulator,
        *,
        mixed: bool,
        by_descent: bool = False,
        moments: Moments | None = None,
    ) -> None:
        self.design = Basis.of(features).columns(features)
        self.n_features = features.shape[1]
        self.simulator, self.mixed, self.by_descent = simulator, mixed, by_descent
        self.moments = moments or marginal_moments(simulator)
        self.has_closed_form = bool(self.moments.exact and simulator.is_new.all())


class FoldResponse:
    """The hat matrix of one fold, in factored form."""

    def __init__(self, model: Linearisation, fold: Fold) -> None:
        self._model, self._fold = model, fold
        moments, train = model.moments, fold.train
        check_enough_rows(len(train), model.n_features, model.design.shape[1])
        design = model.design[train]
        sensitivity = design * moments.slope[train, None]
        self._factor = moments.factor[train]
        if model.mixed:
            # V⁻¹ D X by Woodbury's identity.
            precision = 1 / moments.noise[train, None]
            scaled = precision * sensitivity
            inner = solve_effects(self._factor, precision, self._factor.T @ scaled)
            self._weighted_design = scaled - precision * (self._factor @ inner)
        else:
            family = model.simulator.family
            variance = on_arrays(family.variance, moments.mean[train]).clip(min=1e-300)
            self._weighted_design = sensitivity / variance[:, None]
        # A unit that fires on test rows only is collinear here, hence the pseudo-inverse.
        inverse = np.linalg.pinv(sensitivity.T @ self._weighted_design, 1e-10, hermitian=True)
        tested = model.design[fold.test]
        self._tested_inverse = (
            _with_bounded_leverage(tested, design) if model.by_descent else tested
        ) @ inverse
        self._inverse = inverse

    def score_covariance(self) -> float:
        """The mean over test rows of Cov(score, label): Σ H∘C / t, if no effect is shared."""
        test_factor = self._model.moments.factor[self._fold.test]
        total = np.sum(
            (test_factor.T @ self._tested_inverse) * (self._factor.T @ self._weighted_design)
        )
        return float(total) / len(self._fold.test)

    def twin_scores(self, draws: Sequence[Draw]) -> Floats:
        """The test rows' scores for both twins of each draw, shape (2 · draws, t)."""
        model, train, test = self._model, self._fold.train, self._fold.test
        labels = np.concatenate([draw.labels[:, train] for draw in draws])
        estimating_sums = (labels - model.moments.mean[train]) @ self._weighted_design
        scores = model.simulator.scores[test] + estimating_sums @ self._tested_inverse.T
        if model.mixed and any(term.is_predicted for term in model.simulator.terms):
            fixed = (
                model.simulator.scores[train]
                + estimating_sums @ self._inverse @ model.design[train].T
            )
            scores += self._shared_effects(labels, fixed, np.concatenate([d.latent for d in draws]))
        return scores

    def _shared_effects(self, labels: Floats, fixed: Floats, latent: Floats) -> Floats:
        """Predicted shared effects, by one Newton step from those that were drawn."""
        simulator = self._model.simulator
        root = simulator.root[self._fold.train]
        slopes, weights = on_arrays(
            simulator.family.derivatives,
            labels.T,
            fixed.T + root @ latent.T,
            [simulator.dispersion],
        )
        modes = latent.T + solve_effects(root, weights, root.T @ slopes - latent.T)
        shared = np.repeat(
            [term.is_predicted for term in simulator.terms], [r.shape[1] for r in simulator.roots]
        )
        return (simulator.root[self._fold.test] @ (modes * shared[:, None])).T


def _with_bounded_leverage(tested: Floats, trained: Floats) -> Floats:
    """Test rows of the design, with those of high leverage shrunk towards the centre.

    A unit that barely fires in training gets a huge weight from least squares, though never from
    gradient descent. One test row on which it does fire would then decide the whole estimate.
    """
    basis = Basis.of(trained)
    leverages = np.sum(basis.columns(tested)[:, 1:] ** 2, axis=1) / len(trained)
    limit = max(1.0, tuning.MOST_LEVERAGE * float(np.median(leverages)))
    shrinkage = np.sqrt(limit / leverages.clip(min=limit))
    return basis.centre + shrinkage[:, None] * (tested - basis.centre)
