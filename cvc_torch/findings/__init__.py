"""Notes and warnings, each with a stable code and its advice."""
