"""A batch of problems in the one form that all of the solver takes, and the sums over its entries."""
