"""The learner protocol and one module per kind of model."""
