"""The mathematics, written once. Each formula runs on tensors, and on symbols to build a graph."""
