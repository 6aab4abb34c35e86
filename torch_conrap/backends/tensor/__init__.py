"""The tensor backend: whole batches in PyTorch operations, on any device."""
