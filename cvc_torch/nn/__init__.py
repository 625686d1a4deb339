"""Mixed-effects likelihoods, kernels and samplers for any training loop."""

from cvc_torch.effects.kernels import (
    ExponentialKernel,
    GaussianKernel,
    Kernel,
    Matern32Kernel,
    Matern52Kernel,
)
from cvc_torch.nn.likelihoods import PairwiseSpatialNLL, RandomInterceptNLL
from cvc_torch.nn.samplers import ClusterBatchSampler, NearPairBatchSampler

__all__ = [
    "ClusterBatchSampler",
    "ExponentialKernel",
    "GaussianKernel",
    "Kernel",
    "Matern32Kernel",
    "Matern52Kernel",
    "NearPairBatchSampler",
    "PairwiseSpatialNLL",
    "RandomInterceptNLL",
]
