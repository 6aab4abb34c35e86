"""The solver as PyTorch sees it: autograd, the operators and ``vmap``."""
