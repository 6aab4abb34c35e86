"""Problems with limits or with a matrix in the objective, solved through the one-budget solver."""
