"""Training many small nets as one stack."""
