"""What each thread runs: it claims problems, loads them into a bundle, drives that, and stores the results."""

from collections.abc import Callable
from math import inf, nan
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from torch_conrap.backends.cpu import bundles, driver, jobs, queues
from torch_conrap.backends.cpu.compiling import inlined
from torch_conrap.backends.cpu.intrinsics import doubles, fetch_add, integers, singles
from torch_conrap.backends.cpu.stretches import SAMPLE, job_at, lane_at, reserve_bundle, run_pass
from torch_conrap.errors import Status

SIGNATURE = types.void(types.int64)

# From this length on, solving a sample first saves more passes than it costs.
_SAMPLED_LENGTH = 16 * SAMPLE
_FIRST_FAILURE = float(Status.INFEASIBLE)
_SMALLEST_SINGLE = 2.0**-126


def _traced(formula: Callable[[bundles.Bundle], None]) -> Any:
    """Make a formula on a bundle callable from Numba, as ``(job, bundle, occupied lanes, sampling)``."""

    @intrinsic
    def call(typing: Any, job: Any, bundle: Any, occupied: Any, sampling: Any) -> Any:
        runner = typing.resolve_value_type(run_pass)
        signature = runner.get_call_type(typing, (types.int64,) * 5, {})

        def emit(context: Any, builder: ir.IRBuilder, _: Any, values: Any) -> None:
            job, bundle, occupied, sampling = values
            run = context.get_function(runner, signature)

            def call_pass(which: ir.Value, lanes: ir.Value) -> None:
                run(builder, (job, bundle, which, lanes, sampling))

            formula(bundles.Bundle(builder, job, bundle, occupied, call_pass))

        return types.void(*[types.int64] * 4), emit

    return call


_drive_forward, _drive_backward = _traced(driver.solve), _traced(driver.differentiate)


@inlined
def _load(job: Any, lane: Any, problem: int) -> None:
    lane.row, lane.start, lane.stop, lane.candidates = problem, 0, job.length, -1.0
    lane.given = doubles(job.given)[problem] if job.given else job.number
    if job.offsets:
        lane.row = problem // job.segments
        segment, offsets = problem - lane.row * job.segments, integers(job.offsets)
        lane.start, lane.stop = offsets[segment], offsets[segment + 1]


@inlined
def _solve(address: int, bundle: int, first: int, count: int) -> None:
    job, sampled = job_at(address), 0
    for at in range(count):
        lane = lane_at(bundle + 8 * at)
        _load(job, lane, first + at)
        lane.multiplier = doubles(job.guess)[first + at] if job.guess else nan
        if lane.stop - lane.start >= _SAMPLED_LENGTH and not (job.sifted or abs(lane.multiplier) < inf):
            sampled |= 1 << at

    # A long problem is solved on a sample first, which leaves its multiplier in the bundle as the warm start.
    while True:
        _drive_forward(address, bundle, sampled if sampled else (1 << count) - 1, sampled)
        if not sampled:
            break
        sampled = 0

    for at in range(count):
        lane, problem = lane_at(bundle + 8 * at), first + at
        if not job.single:
            doubles(job.multiplier)[problem] = lane.multiplier
        elif 0 < abs(lane.multiplier) < _SMALLEST_SINGLE:  # zero would read as a slack budget
            singles(job.multiplier)[problem] = _SMALLEST_SINGLE if lane.multiplier > 0 else -_SMALLEST_SINGLE
        else:
            singles(job.multiplier)[problem] = lane.multiplier
        integers(job.status)[problem], integers(job.report)[problem] = (
            numba.int64(lane.status),
            numba.int64(lane.report),
        )
        if lane.status >= _FIRST_FAILURE:
            fetch_add(address + jobs.FAILURES, 1)


@inlined
def _differentiate(address: int, bundle: int, first: int, count: int) -> None:
    job = job_at(address)
    for at in range(count):
        lane, problem = lane_at(bundle + 8 * at), first + at
        _load(job, lane, problem)
        lane.multiplier = singles(job.multiplier)[problem] if job.single else doubles(job.multiplier)[problem]
        lane.status = integers(job.status)[problem]
    _drive_backward(address, bundle, (1 << count) - 1, 0)
    for at in range(count if job.report else 0):
        doubles(job.report)[first + at] = lane_at(bundle + 8 * at).report


_task: Any = None


def work(address: int) -> None:
    """Take batches of problems and run ``_task`` on each bundle of them, until none is left."""
    job, bundle = job_at(address), reserve_bundle()
    batches = (job.problems + job.batch - 1) // job.batch
    while True:
        first = job.batch * queues.claim(address + jobs.QUEUE, batches, job.workers, job.numberer, numba.int64(0))
        if first < 0:
            return
        last = min(first + job.batch, job.problems)
        while first < last:
            _task(address, bundle, first, min(job.bundle, last - first))
            first += job.bundle


TASKS = {"solve": _solve, "differentiate": _differentiate}
