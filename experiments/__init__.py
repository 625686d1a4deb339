"""Studies that measure the library, each run as `python -m experiments.<name>`."""
