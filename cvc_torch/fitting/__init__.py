"""How fits are made: the contract with a learner, and the one runner with its workers and cache."""
