"""Running one pass over a problem of any length, on one thread or several, with the same sums either way.

A long problem is cut into at most ``_CHUNKS`` chunks for the threads to take, and those into blocks.
Adding level by level keeps the rounding of a sum far below its length.
"""

import numba
import numpy as np
from numba import types

from torch_conrap.kernels import jobs, programs
from torch_conrap.kernels.compiling import subroutine
from torch_conrap.kernels.intrinsics import caller, doubles, fetch_add, reserver, viewer
from torch_conrap.kernels.loops import FIRST_MAXIMUM, SLOTS

_BLOCK, _CHUNKS = 2048, 128
_SAMPLE_PER_CHUNK = 128
SAMPLE = _CHUNKS * _SAMPLE_PER_CHUNK

_TEAM = np.dtype(
    [
        (name, "q")
        for name in (
            "claimed",
            "backwards",
            "job",
            "frame",
            "which",
            "row",
            "start",
            "stop",
            "chunks",
            "spacing",
            "span",
            "totals",
        )
    ]
    + [(name, "d") for name in "abcd"],
    align=True,
)

job_at, _team_at = viewer(numba.from_dtype(jobs.RECORD)), viewer(numba.from_dtype(_TEAM))
_reserve_team, _reserve_block, _reserve_chunks = (
    reserver(_TEAM.itemsize // 8),
    reserver(SLOTS),
    reserver(SLOTS * _CHUNKS),
)
_call_program = caller(programs.SIGNATURE)
_call_helper = caller(types.void(types.int64))
_call_fork = caller(types.void(types.int64, types.int64, types.int64, types.int64))

Place = tuple[int, int, int, int, int]  # job, frame, row, start, stop
Numbers = tuple[float, float, float, float]


@subroutine
def _merge(target: int, source: int) -> None:
    totals, part, slot = doubles(target), doubles(source), 0
    while slot < SLOTS:
        totals[slot] = totals[slot] + part[slot] if slot < FIRST_MAXIMUM else max(totals[slot], part[slot])
        slot += 1


def help_with_pass(address: int) -> None:
    """Take chunks of the pass that the team at ``address`` shares, until none is left."""
    team, scratch = _team_at(address), _reserve_block()
    program, frame = job_at(team.job).program, team.frame
    while True:
        chunk = fetch_add(address, 1)
        if chunk >= team.chunks:
            return
        chunk = team.chunks - 1 - chunk if team.backwards else chunk
        first = start = team.start + chunk * team.spacing
        last, totals = min(first + team.span, team.stop), team.totals + 8 * SLOTS * chunk
        while start < last:
            stop, out = min(start + _BLOCK, last), totals if start == first else scratch
            _call_program(
                program, (team.which, frame, team.row, start, stop, team.a, team.b, team.c, team.d, doubles(out))
            )
            if start != first:
                _merge(totals, scratch)
            start = stop


@subroutine
def _run_long_pass(place: Place, which: int, numbers: Numbers, out: int, sampling: bool) -> None:
    address, partial = _reserve_team(), _reserve_chunks()
    team, job, length = _team_at(address), job_at(place[0]), place[4] - place[3]
    team.claimed, team.which, team.totals = 0, which, partial
    team.job, team.frame, team.row, team.start, team.stop = place
    team.a, team.b, team.c, team.d = numbers
    if sampling:
        team.spacing, team.span, team.chunks = length // _CHUNKS, _SAMPLE_PER_CHUNK, _CHUNKS
    else:
        team.spacing = team.span = ((length - 1) // (_BLOCK * _CHUNKS) + 1) * _BLOCK
        team.chunks = (length - 1) // team.spacing + 1
    # Each pass starts where the one before ended, on the data that is still in the cache.
    team.backwards = job.backwards
    if job.threads > 1:
        job.backwards = 1 - job.backwards
        _call_fork(job.fork, (job.helper, address, job.threads, 0))
    else:
        _call_helper(job.helper, (address,))

    slot, chunk = 0, 1
    while chunk < team.chunks:
        _merge(partial, partial + 8 * SLOTS * chunk)
        chunk += 1
    while slot < SLOTS:
        doubles(out)[slot] = doubles(partial)[slot]
        slot += 1


@subroutine
def run_pass(place: Place, which: int, numbers: Numbers, out: int, sampling: bool) -> None:
    """Run a pass over a problem's entries, or over ``SAMPLE`` of them, and leave its totals at ``out``."""
    address, frame, row, start, stop = place
    if stop - start > _BLOCK and which != programs.SIFT:
        _run_long_pass(place, which, numbers, out, sampling)
    else:
        a, b, c, d = numbers
        _call_program(job_at(address).program, (which, frame, row, start, stop, a, b, c, d, doubles(out)))
