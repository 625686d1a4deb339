"""The model of the labels that twins are drawn from: fitting it, and drawing from it."""
