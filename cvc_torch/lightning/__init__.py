"""CV_c for Lightning: during training with a callback, and by K-fold with a learner."""

from cvc_torch.lightning.callback.corrected_cv import CorrectedCV
from cvc_torch.lightning.learner.lightning_learner import LightningLearner

__all__ = ["CorrectedCV", "LightningLearner"]
