"""Running one pass over problems of any length, on one thread or several, with the same sums either way.

A long problem is cut into at most ``_CHUNKS`` chunks for the threads to take, and those into blocks.
Adding level by level keeps the rounding of a sum far below its length.
"""

import numba
import numpy as np
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros

from torch_conrap.backends.cpu import bundles, jobs, programs, queues
from torch_conrap.backends.cpu.bundles import WIDTH
from torch_conrap.backends.cpu.compiling import subroutine
from torch_conrap.backends.cpu.intrinsics import caller, doubles, reserver, viewer

_BLOCK, _CHUNKS = 2048, 128
_SAMPLE_PER_CHUNK = 128
SAMPLE = _CHUNKS * _SAMPLE_PER_CHUNK

_NUMBERS, _SUMS, _TOTALS = len(bundles.NUMBERS), len(bundles.SUMS), len(bundles.SUMS + bundles.MAXIMA)
_FIRST_TOTAL = bundles.OFFSETS[bundles.SUMS[0]]
_SIFT = int(programs.Pass.SIFT)

_TEAM_FIELDS = "queue threads numberer backwards program which frame lane stop chunks spacing span totals"
_TEAM = np.dtype([(name, "q") for name in _TEAM_FIELDS.split()], align=True)

job_at, lane_at, _team_at = (viewer(numba.from_dtype(record)) for record in (jobs.RECORD, bundles.LANE, _TEAM))
reserve_bundle = reserver(bundles.SIZE, zeroed=True)
_reserve_team, _reserve_chunks = reserver(_TEAM.itemsize), reserver(8 * _TOTALS * _CHUNKS)
_reserve_queue = reserver(queues.SIZE, zeroed=True)
_call_program = caller(programs.SIGNATURE)
_call_helper = caller(types.void(types.int64))
_call_fork = caller(types.void(types.int64, types.int64, types.int64, types.int64))


@subroutine
def _merge(target: int, source: int, stride: int, is_first: bool) -> None:
    totals, part, slot = doubles(target), doubles(source), 0
    while slot < _TOTALS:
        value = part[slot * stride]
        totals[slot] = value if is_first else totals[slot] + value if slot < _SUMS else max(totals[slot], value)
        slot += 1


def help_with_pass(address: int) -> None:
    """Take chunks of the pass that the team at ``address`` shares, until none is left."""
    team, own, slot = _team_at(address), reserve_bundle(), 0
    lane = lane_at(team.lane)
    while slot < _NUMBERS:
        doubles(own)[slot * WIDTH] = doubles(team.lane)[slot * WIDTH]
        slot += 1
    while True:
        chunk = queues.claim(team.queue, team.chunks, team.threads, team.numberer, team.backwards)
        if chunk < 0:
            return
        first = start = lane.start + chunk * team.spacing
        last = min(first + team.span, team.stop)
        while start < last:
            stop = min(start + _BLOCK, last)
            _call_program(team.program, (team.which, team.frame, lane.row, start, stop, own))
            _merge(team.totals + 8 * _TOTALS * chunk, own + _FIRST_TOTAL, WIDTH, start == first)
            start = stop


@subroutine
def _run_long_pass(job_address: int, which: int, frame: int, lane: int, stop: int, sampling: int) -> None:
    address, partial = _reserve_team(), _reserve_chunks()
    team, job, length = _team_at(address), job_at(job_address), stop - lane_at(lane).start
    team.queue, team.threads, team.numberer = _reserve_queue(), job.threads, job.numberer
    team.program, team.which, team.frame = job.program, which, frame
    team.lane, team.stop, team.totals = lane, stop, partial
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
        _merge(partial, partial + 8 * _TOTALS * chunk, numba.int64(1), chunk == 0)
        chunk += 1
    while slot < _TOTALS:
        scale = length / SAMPLE if sampling and slot < _SUMS else 1.0
        doubles(lane + _FIRST_TOTAL)[slot * WIDTH] = scale * doubles(partial)[slot]
        slot += 1


@subroutine
def run_pass(address: int, bundle: int, which: int, lanes: int, sampling: int) -> None:
    """Run a pass over the problems in the bit set ``lanes``, or over ``SAMPLE`` entries of each that stand for all."""
    job = job_at(address)
    while lanes:
        own = bundle + 8 * trailing_zeros(lanes)
        lane, lanes = lane_at(own), lanes & (lanes - 1)
        frame, stop = address + jobs.FRAME, lane.stop
        if lane.candidates >= 0:
            frame, stop = frame + job.sifted, lane.start + numba.int64(lane.candidates)
        if stop - lane.start > _BLOCK and which != _SIFT:
            _run_long_pass(address, which, frame, own, stop, sampling)
        else:
            _call_program(job.program, (which, frame, lane.row, lane.start, stop, own))
