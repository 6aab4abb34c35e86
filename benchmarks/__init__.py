"""Run each benchmark from the project's root, as in ``python -m benchmarks.softmax``, with nothing else running."""
