"""Every tolerance of the coupled solver. Each is relative: to the size of the sum that it is compared with."""

from typing import TypeVar

from torch import Tensor

from torch_conrap.problem.statement import Statement

Size = TypeVar("Size", float, Tensor)

# --- The certificate

# The residual of a row or of a slope that passes. It keeps the promise of 1e-13 for a budget.
EXACT = 2.0**-44
# The same for rows, where the caller gets float32 and so could see no more.
EXACT_IN_FLOAT32 = 2.0**-24
# The same for a user's term, whose slope by autograd may be the small difference of large parts.
EXACT_BY_AUTOGRAD = 2.0**-30
# Rows may conflict by this many epsilons of the type that they came in: one for an end, and one for the weights.
INPUT_ROUNDINGS = 2
# A sum that is next to nothing holds only rounding, so its size includes this share of the largest of its kind.
SHARE_OF_LARGEST = 2.0**-8
# Multipliers that cancel would excuse any slope, so their size counts up to this many times the objective's.
MOST_CANCELLATION = 2.0**20
# Rows are measured against at least this. `EXACT` of it is the least number that the one-budget solver tells from 0.
LEAST_ROW_SIZE = 2.0**-926

# Terms that cancel would excuse any error, so a sum's size counts up to this many times its own data.
COUNTED_CANCELLATION = 2.0**14

# An amount below this, which is also below this share of the largest row of its part, may be what rounding left of 0.
# Files of problems hold such ends. They are met where they can be, and never called a conflict.
NEXT_TO_NOTHING = 2.0**-36

# --- The active set

# Along a ray, a rate below this share of the largest is rounding.
NO_RATE = 2.0**-36
# A row joins a new basis only if this share of it does not depend on those before.
DEPENDENT = 2.0**-30
# It may then enter with any variable whose rate is at least this share of the largest.
SOUND_RATE = 2.0**-10
# A variable is far out at this many times what the bounds and the rows call for.
FAR_TIE = 2.0**8
# Over this share of an entry's size, a smooth term and its quadratic model differ by less than rounding.
SLIGHT_MOVE = 2.0**-36
# An entry below this share of its rows does not count in them, and nor do hundreds of such.
NEGLIGIBLE = 2.0**-60
# Added to the diagonal of a large basis. It just outweighs the rounding of a factorisation.
NUDGE = 2.0**-48

# --- Linear algebra

# A residual below this is the rounding of its own sum. Acting on it would drown the rows that are far smaller.
NOISE = 2.0**-48
# Added to a singular system. About the root of epsilon, so that its own error and the rounding that it magnifies agree.
REGULARISATION = 2.0**-28
# The least that is added. It still outweighs the rounding of a factorisation.
LEAST_REGULARISATION = 2.0**-46
# With the roots of all pivots above this, a factorisation loses too few digits to be worth a refinement.
SOUND_PIVOT = 2.0**-5
# A row whose pivot is below this share of its diagonal entry depends on the rows before it.
DEPENDENT_PIVOT = 2.0**-34
# A matrix of any type may have been computed in float32, or read from a file with as few digits.
MATRIX_ROUNDING = 2.0**-23
# Correlations on one side of the diagonal that add up to no more than this do not make a matrix triangular.
SLIGHT_CORRELATION = 1e-4
# An elimination without exchanges can find a pivot this far below 0, on a unit diagonal, where there is none.
SPARSE_PIVOT_ROUNDING = 1e-10

# --- The methods

# Below this residual, a Newton step that gains nothing has met the rounding of the response.
STALL = 2.0**-30
# A kernel puts on its bound an entry that is this close to it. That is within what the certificate allows a limit.
ON_BOUND = 2.0**-42
# A response that serves as a bound misses a true bound by a few roundings of the largest entry, where it meets one.
NARROWED_BOUND = 2.0**-50
# How closely a step on the way meets its rows. Only the free set has to come out right.
ROUGH = 2.0**-26
# How closely a plan that is only a little warmer meets its budgets. From there the next is within Newton's reach.
WARMER_PLAN = 2.0**-5
# The least temperature of a warmer plan, as a share of the slopes. Its response still has a few digits.
COLDEST_PLAN = 2.0**-36
# Multipliers up to this many times the slopes cancel no more digits than `EXACT` can spare.
LARGE_MULTIPLIER = 2.0**8

# --- The engine

# The residuals that it is asked for, after equilibration. It reaches them, and they show the active set.
ENGINE = 1e-10
# Its duality gap. An entry shows whether it is held only beyond the root of this, and the finish pays for each doubt.
ENGINE_GAP = 1e-12
# What is below this in one of its answers is taken for 0, and a proof that is made from one may be off by this.
ENGINE_NOISE = 1e-7
# By how much a ray may leave its rows. The engine's own residual is a little less.
RAY = 2e-9
# The least curvature of a quadratic model. It keeps a model bounded where the true curvature lies further out.
MODEL_CURVATURE = 2.0**-13
# Data beyond this many times the usual size would cost it all digits. It gets less, and the finish the true data.
ENGINE_RANGE = 1e9

# The slope that stands in for a cost that only fades. It is far above `ENGINE` and below any real price.
TOKEN_PRICE = 2.0**-16


def counted(size: Size, own: Size) -> Size:
    """Return how much of a sum's size its error is measured against. It runs on numbers and on tensors."""
    return size / (1 + size / (COUNTED_CANCELLATION * own))


def of_rows(statement: Statement) -> float:
    """Return how closely a response must meet its rows."""
    rounding = statement.resolution if statement.coupling is None else statement.coupling.result_rounding
    return EXACT_IN_FLOAT32 if rounding > EXACT else EXACT


def of_slopes(has_user_term: bool) -> float:
    """Return how closely slopes must vanish."""
    return EXACT_BY_AUTOGRAD if has_user_term else EXACT


def of_binding(statement: Statement) -> float:
    """Return how close to an end a row binds. It covers the certificate's tolerance and the inputs' rounding twice."""
    return 2 * (of_rows(statement) + INPUT_ROUNDINGS * statement.resolution)


def of_gradients(statement: Statement) -> float:
    """Return the residual at which the backward rule's system is solved. In float32 it leaves room for conditioning."""
    return EXACT_BY_AUTOGRAD if of_rows(statement) > EXACT else ON_BOUND


def of_totals(statement: Statement) -> float:
    """Return by how much the two totals of a plan may differ. Each side is rounded, and so is its sum."""
    return 4 * INPUT_ROUNDINGS * statement.resolution


def of_matrix(epsilon: float, length: int) -> float:
    """Return how far below 0 rounding can take an eigenvalue of a matrix with a unit diagonal and rows of a length."""
    # Errors at random add up as the root of the length, and alike as the length. A twentieth is no longer rounding.
    return min((8 * length**0.5 + length / 2) * max(epsilon, MATRIX_ROUNDING), 0.05)


def of_nested_conflicts(statement: Statement, length: int) -> float:
    """Return the conflict beyond which nested rows cannot hold. Their ranges are added up one entry at a time."""
    return of_conflicts(statement) + length * 2.0**-53


def of_conflicts(statement: Statement) -> float:
    """Return by how much limits may conflict, and still hold."""
    return max(ON_BOUND, INPUT_ROUNDINGS * statement.resolution)
