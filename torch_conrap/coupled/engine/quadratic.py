"""The call of PIQP."""

from math import frexp, inf
from typing import cast

import numpy as np
from numpy.typing import NDArray

from torch_conrap.backends.cpu.loops import Floats, Places
from torch_conrap.coupled.active.factors import compressed, equilibration
from torch_conrap.coupled.matrices import nonzeros_of
from torch_conrap.coupled.model import Model
from torch_conrap.coupled.tolerances import ENGINE, ENGINE_GAP, ENGINE_RANGE, NOISE

# It holds the interpreter's lock, so this also bounds the wait for Ctrl-C. It rarely needs more than fifty.
_ITERATIONS = 80
# From this share of nonzeros in the KKT matrix on, its dense solver is the faster.
_DENSE_SHARE = 0.25


def minimise(model: Model, *, snaps: bool = False) -> tuple[Floats, Floats, Places]:
    """Return the engine's last entries, the multipliers of all rows and its iterations. They may be wrong.

    The model must be sparse. If it ``snaps``, each bound and row keeps only the larger of its slack and its price.
    """
    vectors, firsts, seconds, values = model.arrays()
    count = model.variables
    is_row = firsts >= count
    places = np.arange(count)
    found = []
    with np.errstate(all="ignore"):
        for at, (lower, upper, offset, _, curvature, centre, anchor, _) in enumerate(vectors):
            own = values[at % len(values)]
            matrix = _nonzeros(firsts - count, seconds, own * is_row)
            blocks = [_nonzeros(firsts, seconds, own * ~is_row), _nonzeros(places, places, curvature[:count])]
            if model.dense is not None:
                ones, others, dense = nonzeros_of(model.dense[at % len(model.dense), None])
                blocks.append((ones + model.addends[0], others + model.addends[0], dense[0]))
            hessian = cast(Nonzeros, tuple(map(np.concatenate, zip(*blocks, strict=True))))
            constant = offset[count:] - np.bincount(matrix[0], matrix[2] * anchor[matrix[1]], model.rows)
            linear = (offset - curvature * centre)[:count]
            ends = [linear, lower[:count], upper[:count], lower[count:] - constant, upper[count:] - constant]
            variables, multiplier, iterations = _solve(hessian, matrix, ends, snaps=snaps)
            found.append((_entries(model, variables, anchor), multiplier, iterations))
    x, multipliers, steps = map(np.stack, zip(*found, strict=True))
    return x, multipliers, steps


def _entries(model: Model, variables: Floats, anchor: Floats) -> Floats:
    """Add up the pieces. If they are filled in their order, that is the value of one, which has no rounding."""
    pieces, anchors = (each[: model.pieces * model.length].reshape(model.pieces, -1) for each in (variables, anchor))
    if model.pieces == 1:
        return pieces[0]
    total = (pieces - anchors).sum(0)
    nearest = np.take_along_axis(pieces, np.abs(pieces - total).argmin(0)[None], 0)[0]
    return np.where(np.abs(nearest - total) <= NOISE * np.abs(total), nearest, total)


Nonzeros = tuple[Places, Places, Floats]


def _nonzeros(rows: Places, columns: Places, values: Floats) -> Nonzeros:
    is_kept = values != 0
    return rows[is_kept], columns[is_kept], values[is_kept]


def _solve(hessian: Nonzeros, matrix: Nonzeros, vectors: list[Floats], *, snaps: bool) -> tuple[Floats, Floats, int]:
    """Equilibrate one program by powers of two, so that its units do not matter, and solve it."""
    import piqp

    linear, lower, upper, low, high = vectors
    length = len(linear)
    rows, columns, values = matrix
    one, other = np.concatenate([columns, rows + length]), np.concatenate([rows + length, columns])
    scale = equilibration(one, other, np.concatenate([values, values]), length + len(low))
    of_columns, of_rows = scale[:length], scale[length:]
    unit = _usual(
        np.concatenate([low * of_rows, high * of_rows]), np.concatenate([lower / of_columns, upper / of_columns])
    )
    curvatures = unit * hessian[2] * of_columns[hessian[0]] * of_columns[hessian[1]]
    linear = linear * of_columns
    cost = _usual(np.concatenate([linear, curvatures[hessian[0] == hessian[1]]]))
    of_columns, of_rows = of_columns * unit, of_rows / unit
    linear = np.clip(linear / cost, -ENGINE_RANGE, ENGINE_RANGE)
    lower, low = (np.where(end < -ENGINE_RANGE, -inf, end) for end in (lower / of_columns, low * of_rows))
    upper, high = (np.where(end > ENGINE_RANGE, inf, end) for end in (upper / of_columns, high * of_rows))
    values = values * of_rows[rows] * of_columns[columns]

    is_equality = low == high
    is_inequality = ~is_equality & ((low > -inf) | (high < inf))
    is_dense = len(curvatures) + 2 * len(values) > _DENSE_SHARE * length * (length + 2 * len(low))

    def assembled(rows: Places, columns: Places, values: Floats, height: int) -> object:
        result = compressed(
            rows, columns, values, (height, length)
        )  # with unsorted places PIQP is wrong, without a word
        return result.toarray() if is_dense else result

    def rows_where(is_wanted: NDArray[np.bool_]) -> object:
        is_kept = is_wanted[rows]
        return assembled(
            (is_wanted.cumsum() - 1)[rows[is_kept]], columns[is_kept], values[is_kept], int(is_wanted.sum())
        )

    solver = piqp.DenseSolver() if is_dense else piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_rel = ENGINE
    settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = ENGINE_GAP
    settings.max_iter = _ITERATIONS
    solver.setup(
        assembled(hessian[0], hessian[1], curvatures / cost, length),
        linear,
        *(rows_where(is_equality), low[is_equality]),
        *(rows_where(is_inequality), low[is_inequality], high[is_inequality]),
        *(lower, upper),
    )
    solver.solve()
    result = solver.result
    multiplier = np.zeros_like(low)
    multiplier[is_equality] = result.y
    prices, x = result.z_u - result.z_l, result.x * of_columns
    if snaps:
        totals = np.bincount(rows, values * result.x[columns], len(low))[is_inequality]
        slack = np.where(prices > 0, high[is_inequality] - totals, totals - low[is_inequality])
        prices = np.where(np.abs(prices) > slack, prices, 0.0)
        x = np.where(upper - result.x < result.z_bu, vectors[2], x)
        x = np.where(result.x - lower < result.z_bl, vectors[1], x)
    multiplier[is_inequality] = prices
    return x, multiplier * of_rows * (cost * unit), result.info.iter


def _usual(*choices: Floats) -> float:
    """Return the power of two at the mean size of the first values that have any.

    Data that is far from 1 counts last, since it is mostly the rounding of a 0 or stands for no bound.
    """
    for most in (ENGINE_RANGE, inf):
        for values in map(np.abs, choices):
            if len(sizes := values[(values > 1 / most) & (values < most)]):
                return 2.0 ** frexp(sizes.sum() / len(sizes))[1]
    return 1.0
