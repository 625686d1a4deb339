"""Getting a learner and X to the workers, so that each large array is sent once."""
