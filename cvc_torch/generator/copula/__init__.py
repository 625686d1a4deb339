"""A generator for labels that no GLMM would look like: their marginals and their dependence."""
