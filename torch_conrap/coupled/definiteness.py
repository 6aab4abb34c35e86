"""Whether ``P`` is semidefinite. It is judged on a unit diagonal, so that no large variance hides a negative one."""

import numpy as np
import torch
from torch import Tensor

from torch_conrap.coupled import tolerances
from torch_conrap.coupled.active.factors import compressed
from torch_conrap.coupled.matrices import Coordinates, Dense, Sparse, added_by_id, picked
from torch_conrap.coupled.program import Program
from torch_conrap.graph.elementwise import tiny
from torch_conrap.problem.coupling import DENSE, SPARSE

# The least eigenvalue is sought within so many powers of two below a bound on it, and to about four digits.
_EXPONENTS = 256.0
_BISECTIONS = 22
# PyTorch wakes its threads for any factorisation, which takes longer than one of this many places.
_SMALL = 2**14


def mended(program: Program) -> tuple[Program, Tensor | None]:
    """Return the program without the negative eigenvalues of its matrix's rounding, and where they exceed that."""
    matrix = _among_present(program)
    if matrix is None or (isinstance(matrix, Dense) and _are_all_definite(matrix.matrix)):
        return program, None
    variance = matrix.diagonal().clamp(min=0.0)
    # A variance of 0 sets no scale. It may hold float64's rounding of a typical one.
    typical = variance.sort(-1).values[:, (program.length - 1) // 2, None]
    noise = tolerances.NOISE * typical + tiny(variance) ** 0.5
    unseen = tolerances.LEAST_REGULARISATION if isinstance(matrix, Dense) else tolerances.SPARSE_PIVOT_ROUNDING
    is_negative = ~_is_definite(matrix, unseen * variance + noise)
    if not is_negative.any():
        return program, None

    row_length = program.length if isinstance(matrix, Dense) else int(matrix.given.rows.bincount().max())
    allowed = tolerances.of_matrix(program.coupling.matrix_rounding, row_length)
    is_indefinite = ~_is_definite(matrix, allowed * variance + noise)
    is_rounded = is_negative & ~is_indefinite
    if isinstance(matrix, Dense):
        scale = (variance + noise / allowed).sqrt()
        return program.restated({DENSE: _clipped(matrix.matrix, scale, is_rounded[:, 0]).flatten(1)}), is_indefinite
    rows, columns, values = matrix.given
    return program.restated({SPARSE: values + allowed * values * (is_rounded & (rows == columns))}), is_indefinite


def lack_of_diagonal(program: Program) -> float:
    """Return what one indefinite matrix lacks on its diagonal, which is minus its least eigenvalue."""
    matrix = _among_present(program)
    assert matrix is not None
    ones = torch.ones_like(matrix.diagonal())
    enough = 2 * float(matrix.magnitude(ones).max())  # by Gershgorin's theorem
    for step in range(1, _BISECTIONS + 1):
        less = enough * 2 ** -(_EXPONENTS / 2**step)
        enough = less if _is_definite(matrix, less * ones) else enough
    return enough


def _among_present(program: Program) -> Dense | Sparse | None:
    """Return the matrix with zeros for the entries that take no part, or None if its form is semidefinite."""
    matrix = program.matrix
    if not isinstance(matrix, (Dense, Sparse)):
        return None
    if (present := program.entries.present) is None:
        return matrix
    present = present.expand(-1, program.length)
    if isinstance(matrix, Dense):
        return Dense(matrix.matrix * (present.unsqueeze(-1) & present.unsqueeze(-2)))
    rows, columns, values = matrix.given
    return Sparse(
        Coordinates(rows, columns, values * (picked(present, rows) & picked(present, columns))), matrix.length
    )


def _clipped(matrices: Tensor, scale: Tensor, is_wanted: Tensor) -> Tensor:
    """Set to 0 the eigenvalues of the wanted matrices that are only rounding, on the diagonal ``scale**2``."""
    scales = scale[is_wanted].unsqueeze(-1) * scale[is_wanted].unsqueeze(-2)
    values, vectors = torch.linalg.eigh(matrices[is_wanted] / scales)
    values = torch.where(values <= -2 * values[:, :1], 0.0, values)  # rounding goes both ways
    return matrices.index_put((is_wanted,), vectors * values.unsqueeze(-2) @ vectors.mT * scales)


def _are_all_definite(matrices: Tensor) -> bool:
    if matrices.numel() > _SMALL:
        return not torch.linalg.cholesky_ex(matrices).info.any()
    try:
        np.linalg.cholesky(matrices.numpy(force=True))
    except np.linalg.LinAlgError:
        return False
    return True


def _is_definite(matrix: Dense | Sparse, added: Tensor) -> Tensor:
    """Tell which matrices are positive definite, once something is ``added`` to their diagonals."""
    if isinstance(matrix, Sparse):
        return _is_sparse_definite(matrix, added)
    shifted = matrix.matrix.clone()
    shifted.diagonal(dim1=-2, dim2=-1).add_(added)
    return (torch.linalg.cholesky_ex(shifted).info == 0).unsqueeze(-1)


def _is_sparse_definite(matrix: Sparse, added: Tensor) -> Tensor:
    """Tell by a dominant diagonal, or else by the pivots of an elimination without exchanges."""
    from scipy.sparse.linalg import splu

    rows, columns, values = matrix.given
    length = matrix.length
    margins = added_by_id(torch.where(rows == columns, values, -values.abs()), rows, length) + added
    is_definite = (margins > 0).all(-1, keepdim=True)
    places = [np.append(each.numpy(force=True), np.arange(length)) for each in (rows, columns)]
    for at in (~is_definite[:, 0]).nonzero()[:, 0].tolist():
        own = torch.cat([values[at], added[at]]).numpy(force=True)
        try:
            lu = splu(
                compressed(places[0], places[1], own, (length, length)),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                relax=1,
                panel_size=1,
                options={"SymmetricMode": True},
            )
        except RuntimeError:  # a pivot of 0
            continue
        is_definite[at] = bool(np.array_equal(lu.perm_r, lu.perm_c) and (lu.U.diagonal() > 0).all())
    return is_definite
