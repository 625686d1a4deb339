"""A field over a map, and folds that match the places to be predicted."""
