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
from torch_conrap.kernels.compiling import inlined, subroutine
from torch_conrap.kernels.intrinsics import doubles, fetch_add, integers, reserver, singles, traced
from torch_conrap.kernels.loops import FIRST_MAXIMUM, SLOTS
from torch_conrap.kernels.programs import BLEND, BRINK, FILL, GRADIENTS, JUMP, MOMENTS, SCAN, SIFT, SURVEY, SWEEP, WRITE
from torch_conrap.kernels.stretches import SAMPLE, Place, job_at, run_pass

WORKER_SIGNATURE = types.void(types.int64)

# From this length on, solving a sample first saves more passes than it costs.
_SAMPLED_LENGTH, _SAMPLE_STEPS = 16 * SAMPLE, 40
# From this relative excess, Newton's next step mostly lands within rounding.
_NEARLY_THERE = 1e-6
# Below these lengths, screening and sifting once more cost more than they save.
_SCREENED_LENGTH, _RESIFTED_LENGTH = 32, 192
_WHOLE = np.False_  # for run_pass; not a literal, for the same reason as the passes' numbers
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


@inlined
def _survey(place: Place, budget: float, screens: bool, samples: bool, out: int) -> tuple[passes.Survey, bool]:
    """Return the survey, and whether its guess is known to be a lower bound on the multiplier."""
    (address, frame, row, start, _), totals, copies = place, doubles(out), 1.0
    if screens:  # the survey of the highest score, put in the row of x, holds for each entry
        run_pass(place, SCAN, (0.0, 0.0, 0.0, 0.0), out, _WHOLE)
        job, copies, highest = job_at(address), totals[0], _NAN if totals[1] else totals[FIRST_MAXIMUM]
        place = (address, frame + job.sifted, row, start, start + 1)
        _store(job.single, integers(frame + job.sifted)[0], row * job.length + start, highest)
    run_pass(place, SURVEY, (budget, 1.0 if samples else 0.0, 0.0, 0.0), out, _WHOLE)
    count, least, most = copies * totals[0], copies * totals[1], copies * totals[2]
    fault, guess = totals[FIRST_MAXIMUM], totals[FIRST_MAXIMUM + 1]
    # It is if one entry alone can take more than the budget.
    return passes.Survey(count, least, most, copies * totals[3], copies * totals[4], fault, guess), totals[2] > budget


@inlined
def _search(
    place: Place,
    state: search.Search,
    goal: search.Goal,
    rules: search.Rules,
    low: float,
    screens: bool,
    samples: bool,
    out: int,
) -> tuple[search.Search, Any]:
    """Search from ``state``, with the multiplier known to be at least ``low``. Also tell whether ``x`` is written."""
    (address, frame, row, start, stop), totals = place, doubles(out)
    job, guess, sifted_at, slope, writes = job_at(address), state.point, -_INF, 0.0, False
    while not state.done:
        if screens and low > sifted_at and (sifted_at == -_INF or place[4] - start >= _RESIFTED_LENGTH):
            run_pass(place, SIFT, (low, 0.0, 0.0, 0.0), out, _WHOLE)
            place, sifted_at = (address, frame + job.sifted, row, start, start + numba.int64(totals[0])), low
        run_pass(place, WRITE if writes else SWEEP, (state.point, 0.0, 0.0, 0.0), out, samples)
        scale = (stop - start) / SAMPLE if samples else 1.0
        slope = slope if writes else scale * totals[2]
        state = _advance(state, passes.Sweep(scale * totals[0], scale * totals[1], slope), goal, rules)  # type: ignore[arg-type]
        low = state.bracket.low
        if samples and (state.done or state.bracket.steps >= _SAMPLE_STEPS):
            # A sample misses the few entries of a sparse answer, which the survey's guess has seen.
            misses = goal.most == _INF and rules.linear_usage and guess > state.point
            samples, state = False, _begin(goal, guess if misses else state.point, rules)
        elif not (state.done or samples or job.sifted):
            # One more step will do, so let the pass that checks it write x as well.
            writes = not writes and abs(state.bracket.last_value) < _NEARLY_THERE * totals[1]
    return state, writes and state.converged


@subroutine
def _solve(address: int, problem: int) -> float:
    job, place, out = job_at(address), _place(address, problem), _reserve_totals()
    totals, length = doubles(out), place[4] - place[3]
    linear, piecewise = job.linear_usage != 0, job.piecewise_linear != 0
    rules = search.Rules(
        job.lowest, job.highest, job.tolerance, job.rounding, job.slack, job.promise, linear, piecewise
    )
    budget = doubles(job.given)[problem] if job.given else job.number
    is_warm = job.guess != 0 and abs(doubles(job.guess)[problem]) < _INF
    screens = job.sifted != 0 and length >= _SCREENED_LENGTH
    samples = length >= _SAMPLED_LENGTH and not (is_warm or screens)

    survey, guess_is_low = _survey(place, budget, screens, samples, out)
    goal = _set_goal(survey, budget, rules)
    state = _begin(goal, doubles(job.guess)[problem] if is_warm else survey.max_guess, rules)
    low = state.point if guess_is_low and not is_warm else -_INF
    state, is_written = _search(place, state, goal, rules, low, screens, samples, out)

    status, multiplier = goal.status, 0.0
    if status == _OPTIMAL:
        if goal.edge != 0:
            run_pass(place, BRINK, (goal.edge, 0.0, 0.0, 0.0), out, _WHOLE)
        finish = _plan_finish(state, totals[FIRST_MAXIMUM], goal, rules)
        share, stride, multiplier = finish.share, 0.0, finish.multiplier
        if finish.may_leap:
            run_pass(place, JUMP, (finish.near, finish.far, 0.0, 0.0), out, _WHOLE)
            share, stride = _take_leap(finish, passes.Jump(totals[0], totals[FIRST_MAXIMUM]))
        if not is_written:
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
