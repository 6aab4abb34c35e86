"""The active set: one compiled loop that solves a ``Model`` from any point, or proves that it has no answer."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from torch_conrap.backends.cpu import loops
from torch_conrap.backends.cpu.loops import Floats, Places
from torch_conrap.coupled.active import inverse, rounds
from torch_conrap.coupled.active.factors import Factors
from torch_conrap.coupled.active.path import SCALARS
from torch_conrap.coupled.model import Field, Model, Values

# The inverse is rebuilt when it has this many terms, or as many nonzeros as so many full ones and some more.
_MOST_TERMS = 512
_FULL_TERMS = 64
_LEAST_ROOM, _MOST_ROOM = 2**17, 2**22
_NOTHING = np.empty((0, 0))


class Result(NamedTuple):
    """The last point of each problem."""

    x: Floats
    multiplier: Floats  # of the program's rows: the value, the rest of it and the shift, along the second axis
    outcome: Places  # one of those in `rounds`
    steps: Places
    vectors: Floats
    points: Floats

    def slopes_at(self, x: Floats, pieces: int) -> Floats:
        """Return the Lagrangian's slope on the piece that holds each ``x``, without what the curvature adds."""
        count, length = self.x.shape
        vectors, points = (
            each[..., : pieces * length].reshape(count, -1, pieces, length) for each in (self.vectors, self.points)
        )
        slopes = -points[:, 3] - vectors[:, Field.CURVATURE] * (points[:, 0] - vectors[:, Field.CENTRE] + points[:, 1])
        passed = (vectors[:, Field.UPPER, :-1] <= x[:, None]).sum(1, keepdims=True)
        return np.take_along_axis(slopes, passed, 1)[:, 0]


def solve(model: Model, x: Values, multiplier: Floats | None, rows: int, allowance: int, rounding: float) -> Result:
    """Change the basis at most ``allowance`` times. With a ``multiplier`` for the first ``rows``, the point shows it.

    Rows may conflict by ``rounding`` of their size.
    """
    vectors, firsts, seconds, values = model.arrays()
    count, _, size = vectors.shape
    points = np.zeros((count, 4, size))
    of_rows = points[..., model.variables :]
    if multiplier is not None:
        of_rows[:, : multiplier.shape[1], :rows] = multiplier
    entries = np.empty((count, model.length))
    entries[:] = x
    for variables, own_rows, definition in model.definitions:
        points[:, 0, variables], of_rows[:, 0, own_rows] = definition(entries, of_rows[:, 0])

    threads = min(count, loops.available_threads()) if count > 1 else 1
    room = min(_LEAST_ROOM + _FULL_TERMS * size, _MOST_ROOM + 2 * size, (_MOST_TERMS + 2) * size)
    shared = (_MOST_TERMS + 1), room + 2 * len(firsts)
    floats = rounds.PER_UNKNOWN * size + SCALARS + rounds.PER_TERM * shared[0] + shared[1]
    ids = rounds.IDS_PER_UNKNOWN * size + 1 + inverse.COUNTERS + rounds.IDS_PER_TERM * shared[0] + shared[1]
    dense = _NOTHING if model.dense is None else np.ascontiguousarray(model.dense)
    results = np.zeros(2 + 2 * count, np.int64)
    addresses = np.zeros(threads, np.int64)
    job = rounds.Job(
        count,
        size,
        model.variables,
        model.length,
        model.pieces,
        vectors.ravel(),
        len(firsts),
        firsts,
        seconds,
        values.ravel(),
        len(firsts) if len(values) > 1 else 0,
        int(model.dense is not None),
        dense.ravel(),
        model.length**2 if len(dense) > 1 else 0,
        points.ravel(),
        entries.ravel(),
        int(multiplier is not None),
        allowance,
        rounding,
        results,
        _MOST_TERMS,
        room,
        np.empty(threads * floats),
        floats,
        np.empty(threads * ids, np.int64),
        ids,
        addresses,
    )
    errors: list[BaseException] = []
    callbacks = [_callback(job, thread, errors) for thread in range(threads if size > inverse.MOST_IN_TERMS else 0)]
    rounds.run(job, threads)
    del callbacks
    if errors:
        raise errors[0]
    return Result(entries, of_rows[:, :3, :rows], results[2::2], results[3::2], vectors, points)


def _callback(job: rounds.Job, thread: int, errors: list[BaseException]) -> object:
    """Return what serves a thread's calls to Python. An exception cannot pass through the loop, so that is stopped."""

    def serve() -> Generator[int, int, None]:
        # A generator, so that it is within the `try` when it wakes to a Ctrl-C.
        try:
            request = yield 0
            while True:
                factors = Factors(rounds.matrix_of(job, request, thread), rounds.inverse_of(job, request, thread))
                while (request := (yield len(errors))) == inverse.SOLVE:
                    factors.solve()
        except GeneratorExit:
            raise
        except BaseException as error:
            errors.append(error)
        while True:
            yield 1

    server = serve()
    next(server)
    callback = loops.CALLBACK(server.send)
    job.python[thread] = loops.address_of(callback)
    return callback
