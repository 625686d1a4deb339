"""Objectives that train a stack of nets on the marginal likelihood of the effects."""
