"""Any scikit-learn estimator or pipeline as a learner."""

from cvc_torch.learners.scikit_learn.estimators import classifies, seeded_clone
from cvc_torch.learners.scikit_learn.learner import ScikitLearner
from cvc_torch.learners.scikit_learn.rows import estimator_rows
from cvc_torch.learners.trouble import ONE_CLASS

__all__ = ["ONE_CLASS", "ScikitLearner", "classifies", "estimator_rows", "seeded_clone"]
