"""K-fold CV_c of a LightningModule."""

import logging
import tempfile

import joblib
import numpy as np
import pytest
import pytorch_lightning
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import ModelCheckpoint
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import StandardScaler
from torch.nn import functional

import cvc_torch as cvc
from cvc_torch.lightning import LightningLearner
from cvc_torch.nn import ClusterBatchSampler, RandomInterceptNLL
from tests.helpers import hat_matrix, same, warns
from tests.lightning.toys import Classifier, LeastSquares, Steps, clustered, same_weights

DATA = clustered()
pytestmark = pytest.mark.filterwarnings("ignore::cvc_torch.DisagreementWarning")


def validated(learner, data=DATA, **options):
    options = {"effects": cvc.Clusters(data.groups), "cv": 2, "pairs": 2} | options
    # Fitting a generator would take most of the time.
    options.setdefault("generator", data.generator)
    return cvc.cross_validate(learner, data.X, data.y, **options)


def two_fits(learner, n_jobs=None):
    labels = DATA.y[DATA.train].double().numpy()
    fits = [cvc.Fit(DATA.train, labels, DATA.validation, seed) for seed in (1, 2)]
    problem = cvc.Problem(DATA.X, cvc.Bernoulli(), n_jobs=n_jobs)
    return [scores.values.tolist() for scores in learner.fit_predict(problem, fits)]


@pytest.mark.parametrize("method", ["refit", "last_layer", "hot_start"])
def test_every_method_is_exact_for_least_squares_and_leaves_nothing_behind(
    method, tmp_path, monkeypatch, capfd, caplog, recwarn
):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    caplog.set_level(logging.INFO, "lightning.pytorch")
    monkeypatch.setattr(logging.getLogger("lightning.pytorch"), "propagate", True)
    state = torch.get_rng_state()
    data, fold = clustered("gaussian"), np.random.default_rng(0).permutation(160) % 2
    options = {"family": "gaussian", "cv": fold}
    learner = LightningLearner(LeastSquares, epochs=1, batch_size=160)
    own = validated(learner, data, method=method, **options)["squared_error"]
    other = validated(LinearRegression(), data, **options)["squared_error"]
    closed_form = 2 * np.sum(hat_matrix(data.X, fold) * 2.25 * same(data.groups)) / 160
    expected = (
        other.cv,
        closed_form if method == "last_layer" else other.correction,
        other.blocked,
    )
    assert (own.cv, own.correction, own.blocked) == pytest.approx(expected, rel=2e-3)
    assert [path for path in tmp_path.iterdir() if "torchinductor" not in path.name] == []
    assert capfd.readouterr() == ("", "") and not caplog.records
    assert all(issubclass(warning.category, cvc.CorrectionWarning) for warning in recwarn)
    assert torch.equal(state, torch.get_rng_state())


def test_every_fit_has_fresh_weights_optimiser_and_scheduler():
    starts = []

    class Scheduled(Classifier):
        def on_train_start(self):
            optimizer = self.optimizers()
            starts.append((self.net[0].weight.sum().item(), optimizer.param_groups[0]["lr"]))
            self.logger.experiment.add_text("note", "goes nowhere")
            assert not optimizer.state and self.trainer.gradient_clip_val == 2

        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)]

    fits = [cvc.Fit(DATA.train, DATA.y[DATA.train].numpy(), DATA.validation, s) for s in (1, 2, 2)]
    learner = LightningLearner(Scheduled, epochs=2, trainer={"gradient_clip_val": 2})
    learner.fit_predict(cvc.Problem(DATA.X, cvc.Bernoulli()), fits)
    weights, rates = zip(*starts, strict=True)
    assert weights[0] != weights[1] == weights[2] and rates == (0.02,) * 3


def test_a_module_that_the_caller_holds_is_not_trained():
    module, before = Classifier(), Classifier()
    before.load_state_dict(module.state_dict())
    with warns("same_net", "make_module"):
        validated(LightningLearner(lambda: module, epochs=1), method="hot_start")
    assert same_weights(module, before)


def test_the_result_is_the_same_in_either_package_and_on_threads():
    class Old(Steps, pytorch_lightning.LightningModule):
        pass

    expected = two_fits(LightningLearner(Classifier, epochs=2))
    assert two_fits(LightningLearner(Old, epochs=2)) == expected
    with joblib.parallel_config("threading"):
        assert two_fits(LightningLearner(Classifier, epochs=2), n_jobs=2) == expected


@pytest.mark.parametrize(
    ("precision", "dtype"),
    [("bf16-mixed", torch.bfloat16), ("bf16-true", torch.bfloat16), ("64-true", torch.float64)],
)
def test_precision(precision, dtype):
    seen = set()

    class Recording(Classifier):
        def forward(self, x):
            output = super().forward(x)
            seen.add((self.training, output.dtype))
            return output

    scores = fitted(Recording, trainer={"precision": precision})
    assert seen >= {(True, dtype), (False, dtype)} and (True, torch.float32) not in seen
    in_dtype, in_float32 = (torch.tensor(scores).to(d).double() for d in (dtype, torch.float32))
    assert np.array_equal(in_dtype, scores)
    assert np.array_equal(in_float32, scores) == (dtype != torch.float64)


def test_a_last_batch_of_one_row_does_not_break_batch_norm():
    np.testing.assert_allclose(
        fitted(Classifier, batch_size=159), fitted(Classifier, batch_size=160)
    )


def test_a_mixed_likelihood_needs_and_gets_its_sampler(recwarn):
    class Mixed(Classifier):
        def __init__(self):
            super().__init__()
            self.nll = RandomInterceptNLL("bernoulli", nodes=8)

        def loss(self, batch):
            sizes = np.bincount(groups[DATA.train])[batch[2]]
            assert not self.training or (np.bincount(batch[2])[batch[2]] == sizes).all()
            return self.nll(self(batch[0]), *batch[1:])

    groups = DATA.groups
    options = {"epochs": 2, "batch": lambda x, y, rows: (x, y, groups[rows])}
    with pytest.raises(ValueError, match="needs batches of whole clusters"):
        validated(LightningLearner(Mixed, **options))
    options["sampler"] = lambda rows, seed: ClusterBatchSampler(
        groups[rows], batch_size=30, seed=seed
    )
    learner = LightningLearner(Mixed, **options)
    assert learner.mixed and not LightningLearner(Classifier).mixed
    assert np.isfinite(two_fits(learner)).all()
    assert all(issubclass(warning.category, cvc.CorrectionWarning) for warning in recwarn)
    effects = [cvc.Clusters(groups), cvc.Clusters(np.arange(160) % 4, shared=True)]
    with pytest.raises(ValueError, match="when an effect is shared"):
        validated(learner, method="last_layer", effects=effects, generator=None)


def with_loss(loss, outputs=1):
    class Module(LightningModule):
        def __init__(self):
            super().__init__()
            self.line = torch.nn.Linear(6, outputs)

        def forward(self, x):
            return self.line(x)

        def training_step(self, batch):
            return loss(self(batch[0]), batch[1])

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.1)

    return Module


def fitted(make, **options):
    rows = np.arange(len(DATA.y))
    fit = cvc.Fit(rows, np.asarray(DATA.y, float), rows, 0)
    learner = LightningLearner(make, epochs=2, **options)
    return learner.train_one(cvc.Problem(DATA.X, cvc.Bernoulli()), fit).scores.values


COLUMN_LOSSES = [
    functional.binary_cross_entropy_with_logits,
    functional.mse_loss,
    functional.poisson_nll_loss,
    lambda scores, y: ((scores - y) ** 2).mean(),
    lambda scores, y: -torch.distributions.Poisson(scores.exp()).log_prob(y).mean(),
]


@pytest.mark.parametrize("loss", COLUMN_LOSSES)
def test_a_loss_on_columns_gets_a_column_of_labels(loss):
    expected = fitted(with_loss(lambda scores, y: loss(scores, y.reshape(-1, 1))))
    np.testing.assert_array_equal(fitted(with_loss(loss)), expected)


def test_cross_entropy_gets_integers():
    options = {"scores": lambda module, x: module(x).diff(dim=1)}
    cast = with_loss(lambda scores, y: functional.cross_entropy(scores, y.long()), 2)
    np.testing.assert_array_equal(
        fitted(with_loss(functional.cross_entropy, 2), **options), fitted(cast, **options)
    )


def test_a_loss_that_means_to_pair_all_rows_keeps_flat_labels():
    def ranking(scores, y):
        return (functional.softplus(scores[:, 0] - scores) * (y[:, None] > y)).mean()

    expected = fitted(with_loss(lambda s, y: ranking(s, y.squeeze(1))))
    np.testing.assert_array_equal(fitted(with_loss(ranking)), expected)


def test_a_batch_whose_labels_would_broadcast_is_refused():
    with pytest.raises(ValueError, match="pairs every score with every label"):
        fitted(with_loss(COLUMN_LOSSES[3]), batch=lambda x, y, rows: (x, y))
    assert not torch.overrides.has_torch_function((torch.ones(1),))


def test_a_step_that_fails_on_any_labels_raises_its_own_error():
    with pytest.raises(RuntimeError, match="invalid for input of size 100"):
        fitted(with_loss(lambda scores, y: y.view(7, 3)))


def test_rows_are_positions_in_x_behind_a_transformer():
    def batch(x, y, rows):
        assert rows.max() < len(DATA.y)
        return x, y

    plain, named = (
        two_fits(cvc.Preprocessed(StandardScaler(), LightningLearner(Classifier, epochs=1, **own)))
        for own in ({}, {"batch": batch})
    )
    assert named == plain


class Saving(Classifier):
    def configure_callbacks(self):
        return ModelCheckpoint("best")


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (Classifier(), {}, "make_module must be a function"),
        (lambda: torch.nn.Linear(6, 1), {}, "must build a LightningModule, got Linear"),
        (Saving, {}, "configure_callbacks must not save checkpoints"),
        (Classifier, {"validation": 1}, "validation must be a share from 0 to below 1, got 1"),
        (LeastSquares, {"validation": 0.1}, "needs a validation_step, and LeastSquares has none"),
        (Classifier, {"epochs": 0}, "epochs must be at least 1"),
        (Classifier, {"trainer": {"max_epochs": 4}}, "pass epochs=4"),
        (Classifier, {"trainer": {"logger": True}}, "must not set logger"),
        (Classifier, {"trainer": {"devices": 2}}, "one device, got devices=2"),
        (Classifier, {"trainer": {"callbacks": [ModelCheckpoint()]}}, "must not save checkpoints"),
    ],
)
def test_bad_arguments(make, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        validated(LightningLearner(make, **options))
