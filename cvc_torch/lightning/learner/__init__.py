"""A LightningModule as a learner."""

from cvc_torch.lightning.learner.lightning_learner import LightningLearner

__all__ = ["LightningLearner"]
