"""Small data and nets, and a count of the fits that train."""

import warnings
from contextlib import contextmanager
from unittest import mock

import numpy as np
from torch import nn

import cvc_torch as cvc
from cvc_torch.fitting import parallel

RNG = np.random.default_rng(0)
GROUP = np.repeat(np.arange(12), 6)
X = RNG.normal(size=(12, 4))[GROUP] + RNG.normal(size=(72, 4))
Y = X[:, 0] + 2 * RNG.normal(size=12)[GROUP] > 0
IMAGES = RNG.normal(size=(72, 3, 12, 12)).astype(np.float32)


def mlp(width=8):
    return nn.Sequential(nn.Linear(4, width), nn.ReLU(), nn.Dropout(0.2), nn.Linear(width, 1))


def cnn():
    features = [nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.ReLU(), nn.AdaptiveAvgPool2d(2)]
    return nn.Sequential(*features, nn.Flatten(), nn.Dropout(0.2), nn.Linear(16, 1))


def validate(learner, inputs=X, y=Y, groups=GROUP, **options):
    known = {
        "cv": 3,
        "pairs": 2,
        "metrics": "log_loss",
        "generator": cvc.Generator(np.zeros(len(y)), [1.0]),
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?!cache|The fits run)", cvc.CorrectionWarning)
        return cvc.cross_validate(
            learner, inputs, y, effects=cvc.Clusters(groups), **known | options
        )


def assert_same(first, second):
    np.testing.assert_array_equal(first.predictions, second.predictions)
    assert first.to_frame().equals(second.to_frame())


@contextmanager
def trained_chunks(interrupt_after=None):
    """The sizes of the chunks that are trained within the block."""
    sizes, record = [], parallel._Run._record

    def counting(run, chunk, scores):
        record(run, chunk, scores)
        # The learner inside a Preprocessed has a run of its own.
        if run._problem.n_jobs != 1:
            sizes.append(len(chunk))
            if len(sizes) == interrupt_after:
                raise KeyboardInterrupt

    with mock.patch.object(parallel._Run, "_record", counting):
        yield sizes
