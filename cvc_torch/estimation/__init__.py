"""From scores to numbers: the bias of CV, the sampling error, the estimate and its interval."""
