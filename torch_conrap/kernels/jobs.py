"""The record in which Python describes a call to the compiled driver."""

import struct
from typing import NamedTuple

import numpy as np


class Job(NamedTuple):
    """Fields that say "address" point at contiguous values, one per problem. The frame follows the record in memory."""

    claimed: int  # how many problems the threads have taken so far
    failures: int
    program: int  # address
    problems: int
    batch: int  # how many problems a thread takes at a time
    length: int  # of a row
    segments: int  # problems per row
    offsets: int  # address of each segment's start within a row and of the last one's end, or 0
    single: int  # whether x and the multiplier are float32
    threads: int  # how many share one long problem
    fork: int  # address of the function that starts them
    helper: int  # address of the function that they run
    multiplier: int  # address
    status: int  # address
    # Forward, these are the budget, the warm start and the iterations. Backward: the demand, none, and nu.
    given: int  # address of float64, or 0 for `number`
    guess: int  # address of float64, or 0
    report: int  # address, or 0
    number: float
    # The Rules of the search. Backward, only the range of the multiplier counts.
    lowest: float
    highest: float
    tolerance: float
    rounding: float
    slack: float
    promise: float
    linear_usage: int
    piecewise_linear: int


FORMAT = "".join("d" if kind is float else "q" for kind in Job.__annotations__.values())
RECORD = np.dtype(list(zip(Job._fields, FORMAT, strict=True)), align=True)
SIZE = struct.calcsize(FORMAT)
CLAIMED, FAILURES = 0, 8  # byte offsets of the two counters
