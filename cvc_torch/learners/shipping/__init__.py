"""Getting a learner and X to the workers, so that the large arrays travel once."""
