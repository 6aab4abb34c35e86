"""The compiled driver: it shares problems among threads, and takes each through the steps of ``search`` or ``kkt``.

It reaches entries only through a program's passes, so it is compiled once for all terms.
"""

from typing import Any

import numba
from numba import types

from torch_conrap import kkt, passes, search
from torch_conrap.errors import Status
from torch_conrap.kernels import jobs
from torch_conrap.kernels.compiling import subroutine
from torch_conrap.kernels.intrinsics import doubles, fetch_add, integers, reserver, singles, traced
from torch_conrap.kernels.loops import FIRST_MAXIMUM, SLOTS
from torch_conrap.kernels.programs import BLEND, FILL, GRADIENTS, JUMP, MOMENTS, SURVEY, SWEEP, WRITE
from torch_conrap.kernels.stretches import SAMPLE, job_at, run_pass

WORKER_SIGNATURE = types.void(types.int64)

# From this length on, solving a sample first saves more passes than it costs.
_SAMPLED_LENGTH, _SAMPLE_STEPS = 16 * SAMPLE, 12
_OPTIMAL, _EMPTY, _NAN_INPUT, _INFEASIBLE = (float(status) for status in list(Status)[:4])
_NAN, _INF = float("nan"), float("inf")
_SMALLEST_SINGLE = 2.0**-126

_set_goal, _begin, _advance = traced(search.set_goal), traced(search.begin), traced(search.advance)
_plan_finish, _take_leap, _judge = traced(search.plan_finish), traced(search.take_leap), traced(search.judge)
_balance = traced(kkt.balance)
_reserve_totals = reserver(SLOTS)


@subroutine
def _place(address: int, problem: int) -> tuple[int, int, int, int]:
    """Return the job, and the row and range of a problem's entries."""
    job = job_at(address)
    if job.offsets == 0:
        return address, problem, 0, job.length
    row = problem // job.segments
    segment, offsets = problem - row * job.segments, integers(job.offsets)
    return address, row, offsets[segment], offsets[segment + 1]


@subroutine
def _solve(address: int, problem: int) -> float:
    job, place, out = job_at(address), _place(address, problem), _reserve_totals()
    totals, length = doubles(out), place[3] - place[2]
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

    run_pass(place, SURVEY, (budget, 0.0, 0.0, 0.0), out, False)
    guess = totals[FIRST_MAXIMUM + 1]
    survey = passes.Survey(totals[0], totals[1], totals[2], totals[3], totals[4], totals[FIRST_MAXIMUM], guess)
    goal = _set_goal(survey, budget, rules)

    warm = job.guess != 0 and abs(doubles(job.guess)[problem]) < _INF
    sampling = length >= _SAMPLED_LENGTH and not warm
    state = _begin(goal, doubles(job.guess)[problem] if warm else guess, rules)
    while not state.done:
        run_pass(place, SWEEP, (state.point, 0.0, 0.0, 0.0), out, sampling)
        scale = length / SAMPLE if sampling else 1.0
        state = _advance(state, passes.Sweep(scale * totals[0], scale * totals[1], scale * totals[2]), goal, rules)
        if sampling and (state.done or state.bracket.steps >= _SAMPLE_STEPS):
            # With no upper bounds the survey's guess is a lower bound, and a sample misses a sparse answer.
            sampling = False
            state = _begin(goal, max(state.point, guess) if survey.most == _INF else state.point, rules)

    status, multiplier = goal.status, 0.0
    if status == _OPTIMAL:
        finish = _plan_finish(state, goal, rules)
        share, stride, multiplier = finish.share, 0.0, finish.multiplier
        if finish.may_leap:
            run_pass(place, JUMP, (finish.near, finish.far, 0.0, 0.0), out, False)
            share, stride = _take_leap(finish, passes.Jump(totals[0], totals[FIRST_MAXIMUM]))
        last = BLEND if finish.blends or goal.edge != 0 else WRITE
        run_pass(place, last, (finish.near, finish.far, share, stride), out, False)
        status = _judge(passes.Outcome(totals[0], totals[1], totals[FIRST_MAXIMUM]), finish, state, goal, rules)
    if status != _OPTIMAL:
        multiplier = 0.0 if status == _EMPTY else _NAN
        run_pass(place, FILL, (multiplier, 0.0, 0.0, 0.0), out, False)

    if not job.single:
        doubles(job.multiplier)[problem] = multiplier
    elif 0 < abs(multiplier) < _SMALLEST_SINGLE:  # zero would read as a slack budget
        singles(job.multiplier)[problem] = _SMALLEST_SINGLE if multiplier > 0 else -_SMALLEST_SINGLE
    else:
        singles(job.multiplier)[problem] = multiplier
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
        run_pass(place, FILL, (nu, 0.0, 0.0, 0.0), out, False)
    else:
        demand = doubles(job.given)[problem] if job.given else 0.0
        binding = multiplier != 0 or (job.lowest < 0 and job.highest > 0)
        nu, remaining = 0.0, kkt.REFINEMENTS
        while True:
            run_pass(place, MOMENTS, (multiplier, nu, 0.0, 0.0), out, False)
            moments = kkt.Moments(totals[0], totals[1], totals[2], totals[3])
            solved = _balance(moments, nu, demand, binding)
            nu = solved.shift + solved.step
            # Only an entry that outweighs all others together, by far, makes the rounding of nu matter.
            others = moments.slope - totals[FIRST_MAXIMUM]
            if remaining == 0 or others >= (2.0**-24 if job.single else 2.0**-4) * moments.slope:
                break
            remaining -= 1
        run_pass(place, GRADIENTS, (multiplier, solved.shift, solved.step, solved.flat_share), out, False)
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
