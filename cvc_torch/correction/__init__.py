"""The generator, the paired bootstrap, its approximations and the ROC correction."""
