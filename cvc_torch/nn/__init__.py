"""Mixed-effects likelihoods, kernels and samplers for any training loop."""
