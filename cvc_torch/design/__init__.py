"""The checked call and its folds: ordinary, blocked and forward-only ones."""
