"""The record in which Python describes a call to the compiled workers. A queue and the frame follow it."""

import struct

import numpy as np

from torch_conrap.backends.cpu import queues

# An "address" points at contiguous values, one per problem, unless it says otherwise.
_SCHEDULE = (
    "failures",
    "backwards",  # whether the next pass that threads share goes from the last chunk to the first
    "problems",
    "batch",  # how many problems a thread takes at a time
    "bundle",  # how many of them go through the driver together
    "workers",  # how many threads take batches
    "threads",  # how many share one long problem
    "fork",  # address of the function that starts them
    "helper",  # address of the function that they run
    "numberer",  # address of the function that tells a thread its number
)
_LAYOUT = (
    "program",  # address of its code
    "length",  # of a row
    "segments",  # problems per row
    "sifted",  # how far behind the frame lies a copy of it that reads the scores from x, or 0
    "single",  # whether x and the multiplier are float32
)
_TASK = (
    "offsets",  # address of where in a row each segment starts and the last one ends, or 0
    "multiplier",  # address
    "status",  # address
    "given",  # address of float64 budgets (backward: cotangents of the multiplier), or 0 for `number`
    "guess",  # address of float64 warm starts, or 0
    "report",  # address for the iterations (backward: for nu as float64), or 0
    "linear_usage",
    "piecewise_linear",
)
_NUMBERS = ("number", "lowest", "highest", "tolerance", "rounding", "slack", "promise")  # then the Rules

HEAD = struct.Struct("q" * len(_SCHEDULE + _LAYOUT))
TASK = struct.Struct("q" * len(_TASK) + "d" * len(_NUMBERS))
RECORD = np.dtype(list(zip(_SCHEDULE + _LAYOUT + _TASK + _NUMBERS, HEAD.format + TASK.format, strict=True)), align=True)

# Byte offsets.
FAILURES, TASK_START, QUEUE, FRAME = 0, HEAD.size, RECORD.itemsize, RECORD.itemsize + queues.SIZE
