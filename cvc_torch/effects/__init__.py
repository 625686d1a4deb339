"""Random effects: their covariance, their draws, and the folds that hold them out."""
