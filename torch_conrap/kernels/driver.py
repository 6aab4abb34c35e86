"""The compiled driver: it shares problems among threads, and takes each through the steps of ``search`` or ``kkt``.

It reaches entries only through a program's passes, so it is compiled once for all terms.
"""

from typing import Any

import numba
import numpy as np
from numba import types

from torch_conrap import kkt, passes, search
from torch_conrap.errors import Status
from torch_conrap.kernels import jobs
from torch_conrap.kernels.compiling import subroutine
from torch_conrap.kernels.intrinsics import doubles, fetch_add, integers, reserver, singles, traced
from torch_conrap.kernels.loops import FIRST_MAXIMUM, SLOTS
from torch_conrap.kernels.programs import BLEND, BRINK, FILL, GRADIENTS, JUMP, MOMENTS, SCAN, SIFT, SURVEY, SWEEP, WRITE
from torch_conrap.kernels.stretches import SAMPLE, Place, job_at, run_pass

WORKER_SIGNATURE = types.void(types.int64)

# From this length on, solving a sample first saves more passes than it costs.
_SAMPLED_LENGTH, _SAMPLE_STEPS = 16 * SAMPLE, 12
# Below this length a sweep costs no more than screening.
_SCREENED_LENGTH = 32
_WHOLE = np.False_  # for run_pass; not a literal, for the same reason as the passes' numbers
_NO_NUMBERS = (0.0, 0.0, 0.0, 0.0)
_OPTIMAL, _EMPTY, _NAN_INPUT, _INFEASIBLE = (float(status) for status in list(Status)[:4])
_NAN, _INF = float("nan"), float("inf")
_SMALLEST_SINGLE = 2.0**-126

_set_goal, _begin, _advance = traced(search.set_goal), traced(search.begin), traced(search.advance)
_plan_finish, _take_leap, _judge = traced(search.plan_finish), traced(search.take_leap), traced(search.judge)
_balance = traced(kkt.balance)
_reserve_totals = reserver(SLOTS)


@subroutine
def _store(single: int, address: int, index: int, value: float) -> None:
    if single:
        singles(address)[index] = value
    else:
        doubles(address)[index] = value


@subroutine
def _place(address: int, problem: int) -> Place:
    job, frame = job_at(address), address + jobs.SIZE
    if job.offsets == 0:
        return address, frame, problem, 0, job.length
    row = problem // job.segments
    segment, offsets = problem - row * job.segments, integers(job.offsets)
    return address, frame, row, offsets[segment], offsets[segment + 1]


@subroutine
def _solve(address: int, problem: int) -> float:
    job, place, out = job_at(address), _place(address, problem), _reserve_totals()
    totals, (_, frame, row, start, stop) = doubles(out), place
    rules = search.Rules(
        job.lowest,
        job.highest,
        job.tolerance,
        job.rounding,
        job.slack,
        job.promise,
        job.linear_usage != 0,
        job.piecewise_linear != 0,
    )
    budget = doubles(job.given)[problem] if job.given else job.number

    # Screening uses the row of x as scratch space. Its survey is that of the highest score, once for each entry.
    screens = job.sifted != 0 and stop - start >= _SCREENED_LENGTH
    surveyed, copies = place, 1.0
    if screens:
        run_pass(place, SCAN, _NO_NUMBERS, out, _WHOLE)
        surveyed, copies = (address, frame + job.sifted, row, start, start + 1), totals[0]
        _store(
            job.single,
            integers(frame + job.sifted)[0],
            row * job.length + start,
            _NAN if totals[1] else totals[FIRST_MAXIMUM],
        )
    run_pass(surveyed, SURVEY, (budget, 0.0, 0.0, 0.0), out, _WHOLE)
    guess, most = totals[FIRST_MAXIMUM + 1], totals[2]
    survey = passes.Survey(
        copies * totals[0],
        copies * totals[1],
        copies * most,
        copies * totals[3],
        copies * totals[4],
        totals[FIRST_MAXIMUM],
        guess,
    )
    goal = _set_goal(survey, budget, rules)

    warm = job.guess != 0 and abs(doubles(job.guess)[problem]) < _INF
    sampling = stop - start >= _SAMPLED_LENGTH and not (warm or screens)
    state = _begin(goal, doubles(job.guess)[problem] if warm else guess, rules)
    # If the best entry alone can take the budget, the guess is a lower bound on the multiplier.
    swept, low, sifted_at = place, state.point if most > budget and not warm else -_INF, -_INF
    while not state.done:
        if screens and low > sifted_at and swept[4] - start >= _SCREENED_LENGTH:
            run_pass(swept, SIFT, (low, 0.0, 0.0, 0.0), out, _WHOLE)
            swept, sifted_at = (address, frame + job.sifted, row, start, start + numba.int64(totals[0])), low
        run_pass(swept, SWEEP, (state.point, 0.0, 0.0, 0.0), out, sampling)
        scale = (stop - start) / SAMPLE if sampling else 1.0
        state = _advance(state, passes.Sweep(scale * totals[0], scale * totals[1], scale * totals[2]), goal, rules)
        low = state.bracket.low
        if sampling and (state.done or state.bracket.steps >= _SAMPLE_STEPS):
            # With no upper bounds the survey's guess is a lower bound, and a sample misses a sparse answer.
            sampling = False
            state = _begin(goal, max(state.point, guess) if most == _INF else state.point, rules)

    status, multiplier = goal.status, 0.0
    if status == _OPTIMAL:
        if goal.edge != 0:
            run_pass(place, BRINK, (goal.edge, 0.0, 0.0, 0.0), out, _WHOLE)
        finish = _plan_finish(state, totals[FIRST_MAXIMUM], goal, rules)
        share, stride, multiplier = finish.share, 0.0, finish.multiplier
        if finish.may_leap:
            run_pass(place, JUMP, (finish.near, finish.far, 0.0, 0.0), out, _WHOLE)
            share, stride = _take_leap(finish, passes.Jump(totals[0], totals[FIRST_MAXIMUM]))
        last = BLEND if finish.blends or goal.edge != 0 else WRITE
        run_pass(place, last, (finish.near, finish.far, share, stride), out, _WHOLE)
        status = _judge(passes.Outcome(totals[0], totals[1], totals[FIRST_MAXIMUM]), finish, state, goal, rules)
    if status != _OPTIMAL:
        multiplier = 0.0 if status == _EMPTY else _NAN
        run_pass(place, FILL, (multiplier, 0.0, 0.0, 0.0), out, _WHOLE)

    if job.single and 0 < abs(multiplier) < _SMALLEST_SINGLE:  # zero would read as a slack budget
        multiplier = _SMALLEST_SINGLE if multiplier > 0 else -_SMALLEST_SINGLE
    _store(job.single, job.multiplier, problem, multiplier)
    integers(job.status)[problem] = numba.int64(status)
    integers(job.report)[problem] = numba.int64(state.bracket.steps)
    return status


@subroutine
def _differentiate(address: int, problem: int) -> float:
    job, place, out = job_at(address), _place(address, problem), _reserve_totals()
    totals, status = doubles(out), integers(job.status)[problem]
    multiplier = singles(job.multiplier)[problem] if job.single else doubles(job.multiplier)[problem]
    if status != _OPTIMAL:
        nu = _NAN if status == _NAN_INPUT else 0.0
        run_pass(place, FILL, (nu, 0.0, 0.0, 0.0), out, _WHOLE)
    else:
        demand = doubles(job.given)[problem] if job.given else 0.0
        binding = multiplier != 0 or (job.lowest < 0 and job.highest > 0)
        nu, remaining = 0.0, kkt.REFINEMENTS
        while True:
            run_pass(place, MOMENTS, (multiplier, nu, 0.0, 0.0), out, _WHOLE)
            moments = kkt.Moments(totals[0], totals[1], totals[2], totals[3])
            solved = _balance(moments, nu, demand, binding)
            nu = solved.shift + solved.step
            # Only an entry that outweighs all others together, by far, makes the rounding of nu matter.
            others = moments.slope - totals[FIRST_MAXIMUM]
            if remaining == 0 or others >= (2.0**-24 if job.single else 2.0**-4) * moments.slope:
                break
            remaining -= 1
        run_pass(place, GRADIENTS, (multiplier, solved.shift, solved.step, solved.flat_share), out, _WHOLE)
    if job.report:
        doubles(job.report)[problem] = nu
    return _OPTIMAL


_task: Any = None


def work(address: int) -> None:
    """Take batches of problems and run ``_task`` on each, until none is left."""
    job = job_at(address)
    while True:
        first = fetch_add(address + jobs.CLAIMED, job.batch)
        if first >= job.problems:
            return
        problem, last = first, min(first + job.batch, job.problems)
        while problem < last:
            if _task(address, problem) >= _INFEASIBLE:
                fetch_add(address + jobs.FAILURES, 1)
            problem += 1


TASKS = {"solve": _solve, "differentiate": _differentiate}
