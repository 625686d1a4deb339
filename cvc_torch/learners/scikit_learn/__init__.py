"""Any scikit-learn estimator or pipeline as a learner."""

from cvc_torch.learners.scikit_learn.estimators import classifies, seeded_clone
from cvc_torch.learners.scikit_learn.learner import ScikitLearner
from cvc_torch.learners.scikit_learn.rows import estimator_rows

__all__ = ["ScikitLearner", "classifies", "estimator_rows", "seeded_clone"]
