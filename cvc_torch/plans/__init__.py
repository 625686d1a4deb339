"""A study as a folder of jobs, which the user's own code trains."""
