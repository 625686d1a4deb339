"""PyTorch nets as learners."""
