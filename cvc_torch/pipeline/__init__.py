"""A study from its first fit to its result: plan the rounds, take their scores, report."""
