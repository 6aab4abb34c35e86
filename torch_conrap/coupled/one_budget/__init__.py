"""The methods for a positive definite matrix under one budget, which need no proximal term."""
