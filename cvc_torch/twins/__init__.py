"""The paired bootstrap, and the ways to get a learner's response to it."""
