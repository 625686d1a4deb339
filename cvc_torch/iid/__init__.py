"""Methods for independent rows: ROC by tournament, standard errors, LDA moments, split plans."""

from cvc_torch.iid.auc_error import AUCEstimate, auc_standard_error
from cvc_torch.iid.fold_variances import fold_standard_error
from cvc_torch.iid.knn import KNN
from cvc_torch.iid.lda import EstimatorMoments, LDAMoments, lda_error_moments, lda_sample_size
from cvc_torch.iid.least_squares_plan import plan_least_squares_split
from cvc_torch.iid.logistic_plan import plan_logistic_split
from cvc_torch.iid.mean_plan import plan_mean_split
from cvc_torch.iid.repeats import (
    reduction_ratio,
    repeats_for_effectiveness,
    repeats_for_reduction,
    resampling_effectiveness,
)
from cvc_torch.iid.ridge import Ridge
from cvc_torch.iid.round_robin import tournament
from cvc_torch.iid.split_plan import SplitPlan
from cvc_torch.iid.tournament_result import Tournament

__all__ = [
    "KNN",
    "AUCEstimate",
    "EstimatorMoments",
    "LDAMoments",
    "Ridge",
    "SplitPlan",
    "Tournament",
    "auc_standard_error",
    "fold_standard_error",
    "lda_error_moments",
    "lda_sample_size",
    "plan_least_squares_split",
    "plan_logistic_split",
    "plan_mean_split",
    "reduction_ratio",
    "repeats_for_effectiveness",
    "repeats_for_reduction",
    "resampling_effectiveness",
    "tournament",
]
