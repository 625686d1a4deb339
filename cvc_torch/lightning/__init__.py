"""CV_c for Lightning: during training with a callback, and by K-fold with a learner."""

from cvc_torch.lightning.callback import CorrectedCV
from cvc_torch.lightning.learner import LightningLearner

__all__ = ["CorrectedCV", "LightningLearner"]
