"""The loop over the problems of a batch, and over the rounds of each. These are compiled loops.

A round measures the point, walks from there to the optimal basis, and moves. It has the rounding of its largest move,
so the next one mends that, and then sees what is far smaller.
"""

from math import inf
from typing import NamedTuple

from torch_conrap.backends.cpu.loops import Floats, Places, claim, on_threads
from torch_conrap.coupled.active.inverse import COUNTERS, IS_FRESH, IS_INTERRUPTED, Direction, Inverse, rebuild
from torch_conrap.coupled.active.matrix import SMALL, Coordinates, Matrix, assemble, balance
from torch_conrap.coupled.active.path import (
    ARRIVED,
    NEEDS_REBUILD,
    OUT_OF_STEPS,
    PRIMAL_RAY,
    SCALARS,
    STEPS,
    Path,
    begin,
    commit,
    walk,
)
from torch_conrap.coupled.active.point import Margins, Point, Sums, Vectors, measure
from torch_conrap.coupled.active.rays import IN_VAIN, PROOF, judge
from torch_conrap.coupled.active.start import drop_idle, is_far, place, snap
from torch_conrap.coupled.tolerances import MOST_CANCELLATION, NOISE

# What is found of a problem.
SOLVED, INFEASIBLE, HAS_RAY, STUCK = range(4)
# Each round gains some digits, and a pair of floats has 32. Scales that lie far apart take a few rounds each.
# A change of the basis may end one early, so it earns two more.
_ROUNDS = 64
# After this many rounds, what has been kept from earlier ones is suspect.
_PATIENCE = 4
_FIELDS = len(Vectors._fields)
# The arrays of a thread: those with a value for each unknown, and for each term.
PER_UNKNOWN, IDS_PER_UNKNOWN, PER_TERM, IDS_PER_TERM = 20, 5, 3, 2


class Job(NamedTuple):
    """A batch of models. A stride is 0 for what they share."""

    problems: int
    size: int
    variables: int
    length: int
    pieces: int
    vectors: Floats
    stored: int
    firsts: Places
    seconds: Places
    values: Floats
    value_stride: int
    is_dense: int
    dense: Floats
    dense_stride: int
    points: Floats  # the arrays of each `Point`, and then the dual quantities at the end
    x: Floats
    is_warm: int  # whether the point shows the basis
    allowance: int  # of changes to that
    rounding: float
    results: Places  # the next problem, the next thread, and then the outcome and the steps of each problem
    most_terms: int
    room: int
    floats: Floats
    float_stride: int
    ids: Places
    id_stride: int
    python: Places  # the address of each thread's callback


def matrix_of(job: Job, problem: int, thread: int) -> Matrix:
    """Return a problem's matrix, in a thread's memory."""
    size = job.size
    floats, ids = job.floats[thread * job.float_stride :], job.ids[thread * job.id_stride :]
    return Matrix(
        size,
        job.variables,
        job.length,
        job.pieces,
        job.is_dense,
        ids[4 * size :],
        ids[job.id_stride - 2 * job.stored :],
        floats[job.float_stride - 2 * job.stored :],
        job.vectors[(_FIELDS * problem + 4) * size :],
        job.dense[problem * job.dense_stride :],
        floats,
        floats[size:],
    )


def inverse_of(job: Job, problem: int, thread: int) -> Inverse:
    """Return its inverse."""
    size, terms = job.size, job.most_terms + 1
    floats, ids = job.floats[thread * job.float_stride :], job.ids[thread * job.id_stride :]
    more, more_ids = floats[PER_UNKNOWN * size + SCALARS :], ids[IDS_PER_UNKNOWN * size + 1 + COUNTERS :]
    return Inverse(
        ids,
        ids[IDS_PER_UNKNOWN * size + 1 :],
        job.most_terms,
        job.room,
        more_ids,
        more_ids[2 * terms :],
        more[3 * terms :],
        more,
        more[terms:],
        more_ids[terms:],
        more[2 * terms :],
        floats[2 * size :],
        floats[3 * size :],
        job.python[thread],
        problem,
    )


@on_threads
def run(jobs: list[Job]) -> int:
    """Solve the problems that this thread gets."""
    job = jobs[0]
    size = job.size
    thread = claim(job.results[1:])
    own, ids = job.floats[thread * job.float_stride + 4 * size :], job.ids[thread * job.id_stride + size :]
    margins = Margins(own, own[size:], own[2 * size :], own[3 * size :], own[4 * size :], own[15 * size :])
    sums = Sums(own[5 * size :], own[6 * size :], margins.size, margins.noise)
    one = Direction(own[7 * size :], own[8 * size :], ids[size:])
    other = Direction(own[9 * size :], own[10 * size :], ids[2 * size :])
    path = Path(own[11 * size :], own[12 * size :], own[13 * size :], own[14 * size :], own[16 * size :])
    # To undo a cancellation may take as long as a whole solve, so a large problem lets it use up the second float too.
    most_cancellation = MOST_CANCELLATION if size <= SMALL else 1 / NOISE
    inverse_of(job, 0, thread).counters[IS_INTERRUPTED] = 0
    while True:
        problem = claim(job.results)
        if problem >= job.problems:
            return 0
        matrix, inverse = matrix_of(job, problem, thread), inverse_of(job, problem, thread)
        each, state = job.vectors[_FIELDS * problem * size :], job.points[4 * problem * size :]
        data = Vectors(
            each,
            each[size:],
            each[2 * size :],
            each[3 * size :],
            matrix.curvature,
            each[5 * size :],
            each[6 * size :],
            each[7 * size :],
        )
        point = Point(state, state[size:], state[2 * size :], job.x[problem * job.length :])
        assemble(matrix, Coordinates(job.stored, job.firsts, job.seconds, job.values[problem * job.value_stride :]))
        balance(matrix, path.step)
        place(matrix, data, point, ids, job.is_warm)
        path.scalars[STEPS] = 0.0

        outcome, ending = STUCK, NEEDS_REBUILD
        rounds, in_vain, may_drop, is_idle = -1, 0, True, False
        while rounds < _ROUNDS + 2 * path.scalars[STEPS]:
            rounds += 1
            worst, cancellation = measure(matrix, data, point, margins, sums, job.rounding)
            if inverse.counters[IS_INTERRUPTED]:
                break
            if ending >= PRIMAL_RAY:
                verdict = judge(matrix, data, point, margins, sums, one, other, ending == PRIMAL_RAY, job.rounding)
                if verdict == PROOF:
                    outcome = HAS_RAY if ending == PRIMAL_RAY else INFEASIBLE
                in_vain += verdict == IN_VAIN
                if verdict == PROOF or in_vain > _ROUNDS:
                    break
                ending = ARRIVED
                continue
            # Values that the start has left may be far out in a tie, or cancel the digits of the sums that they are in.
            drops = (
                may_drop
                and (worst <= 1 or (is_idle and rounds >= _PATIENCE))
                and (cancellation > most_cancellation or (job.is_warm != 0 and is_far(matrix, data, point, margins)))
            )
            if worst <= 1 and not drops:
                outcome = SOLVED if cancellation < inf else STUCK
                break
            if rounds == 0 and job.is_warm and snap(matrix, data, point, margins, ids):
                continue
            if drops and not job.is_warm:  # a dear variable that is basic on its bound would keep the prices huge
                place(matrix, data, point, ids, 1)
                for row in range(matrix.variables, size):
                    ids[row] = min(margins.below[row], margins.above[row]) <= margins.tolerance[row]
                ending = NEEDS_REBUILD
            if ending == NEEDS_REBUILD:
                rebuild(matrix, inverse, ids, one, other)
            if worst == inf or inverse.counters[IS_INTERRUPTED] or (ending == OUT_OF_STEPS and job.allowance):
                break
            if drops:
                drop_idle(matrix, inverse, data, point, margins)
                ending, may_drop = ARRIVED, False
                continue
            before = path.scalars[STEPS]
            has_step = begin(matrix, inverse, data, margins, path, one)
            ending = walk(matrix, inverse, data, point, margins, path, one, other, job.allowance, in_vain == 0)
            commit(matrix, inverse, data, point, margins, path)
            is_idle = path.scalars[STEPS] == before
            if is_idle and not has_step and ending != NEEDS_REBUILD:
                break
            if is_idle and rounds % _PATIENCE == _PATIENCE - 1 and not inverse.counters[IS_FRESH]:
                ending = NEEDS_REBUILD
            for unknown in range(size):
                ids[unknown] = inverse.is_basic[unknown]
        for unknown in range(size):
            state[3 * size + unknown] = margins.dual[unknown]
        job.results[2 + 2 * problem] = outcome
        job.results[3 + 2 * problem] = int(path.scalars[STEPS])
