"""What a net's loss on some training rows, before and after training, says about its fit."""

import numpy as np
import torch
from torch import nn

from cvc_torch.families import on_arrays
from cvc_torch.fitting.protocol import Fit, Problem
from cvc_torch.inputs import Floats
from cvc_torch.learners.net.feeding.feeder import Feeder
from cvc_torch.learners.net.feeding.outputs import outputs_of, score_rows
from cvc_torch.learners.net.user_loss import UserLoss
from cvc_torch.learners.offsets import null_scores

_MONITORED_ROWS = 256
# To count as trained, a net must beat a constant by this share of its loss and standard errors.
_TRAINED_SHARE, _TRAINED_ERRORS = 0.1, 3.0


class LossMonitor:
    """Measures nets in evaluation mode on up to a few hundred of a fit's training rows."""

    def __init__(self, feeder: Feeder, problem: Problem, user_loss: UserLoss | None) -> None:
        self._feeder, self._problem, self._user_loss = feeder, problem, user_loss
        self._family = problem.family

    def loss(self, net: nn.Module, fit: Fit, intercept: Floats | float = 0.0) -> float:
        """The training loss, or that of a constant score if it is larger."""
        if self._user_loss is None:
            return max(losses.mean() for losses in self._losses(net, fit, intercept))
        feeder, some = self._feeder, _monitored_rows(fit)
        with torch.no_grad():
            outputs = torch.cat(
                [
                    outputs_of(net, feeder, part, self._family)
                    for part in feeder.parts(fit.train[some])
                ]
            )
            labels = outputs.new_tensor(fit.labels[some])
            blank = feeder.with_offset(0 * outputs, fit.train[some])
            return max(self._user_loss(c, labels).item() for c in (outputs, blank))

    def predicts(self, net: nn.Module, fit: Fit) -> bool:
        """Whether the net clearly beats a constant score."""
        own, constant = self._losses(net, fit, 0.0)
        gain = constant - own
        error = gain.std() / np.sqrt(len(gain))
        return bool(gain.mean() > max(_TRAINED_SHARE * constant.mean(), _TRAINED_ERRORS * error))

    def _losses(self, net: nn.Module, fit: Fit, intercept: Floats | float) -> list[Floats]:
        family, some = self._family, _monitored_rows(fit)
        scores = score_rows(net, self._feeder, fit.train[some], family) + intercept
        candidates = scores, null_scores(self._problem, fit, fit.train[some])
        return [on_arrays(family.training_loss, fit.labels[some], c) for c in candidates]


def doubled(before: float, after: float) -> bool:
    """Whether a loss, which may be negative, rose by more than its size."""
    return after - before > abs(before)


def _monitored_rows(fit: Fit) -> slice:
    return slice(None, None, -(-len(fit.train) // _MONITORED_ROWS))
