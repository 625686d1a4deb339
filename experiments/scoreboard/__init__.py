"""Every estimator against the truth, on simulated designs and on real tables."""
