"""Choosing a smooth piece at a degenerate point, where rows are dependent or something binds at no price.

Several pieces meet there, and some are out of the reach of the operands that are differentiated. So those alone are
nudged, in a generic direction, and the problem is solved again. A derivative that exists is that of the piece found.
"""

from collections.abc import Collection
from math import nan

import numpy as np
import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.coupled import certificate, separable, tolerances
from torch_conrap.coupled.backward import tasks
from torch_conrap.coupled.kkt import exact, parts, schur
from torch_conrap.coupled.kkt.system import Pair, System
from torch_conrap.coupled.program import BUDGET, Program, largest, usual_size
from torch_conrap.coupled.tolerances import REGULARISATION
from torch_conrap.errors import Status
from torch_conrap.formulas.gradients import with_kinks
from torch_conrap.formulas.kkt import Linearisation
from torch_conrap.graph.elementwise import finite_or
from torch_conrap.problem.coupling import METHODS
from torch_conrap.problem.problem import Answer, Problem
from torch_conrap.problem.statement import BOX
from torch_conrap.terms import Linear

# The nudge, as a share of each operand's unit. It is far above `EXACT`, and bounds the error of the gradient.
_NUDGE = 2.0**-28
# Inputs in float32 add this much, which outweighs their rounding.
_NUDGE_IN_FLOAT32 = 2.0**-19
# The parts of an operand move alike but for this share, so the piece also suits one number that was spread over them.
_SPREAD = 2.0**-4


def on_one_piece(
    program: Program, answer: Answer, names: Collection[str], operator: tasks.Minimiser
) -> tuple[Program, Answer]:
    """Return the batch, with the operands in ``names`` and the answer moved a little in each degenerate problem."""
    given = program.problem
    is_readable = given.statement.can_compile() or pytorch_state.is_plain_eager(answer.x)
    # A plan's rows are always dependent.
    if not (names and is_readable and program.coupling.method in METHODS) or program.is_plan:
        return program, answer
    x = finite_or(answer.x.detach(), 0.0)
    point = torch.cat([x, finite_or(program.without_budget_slot(answer.multiplier.detach()), 0.0)], -1)
    operands = {name: own.detach() if isinstance(own, Tensor) else own for name, own in given.operands.items()}
    statement = given.statement._replace(coupling=program.coupling._replace(method=tasks.BASIS), on_failure="nan")
    is_open = operator(Problem(statement, operands | {"warm_start": point})).iterations > 0
    is_open = is_open & (answer.status == int(Status.OPTIMAL))
    if pytorch_state.surely_holds(~is_open):
        return program, answer

    share = _NUDGE_IN_FLOAT32 if statement.resolution > tolerances.EXACT else _NUDGE
    epsilon = torch.finfo(torch.float64).eps
    precise = program.coupling._replace(method="auto", result_rounding=epsilon)
    fixed = Program(Problem(statement._replace(coupling=precise), operands | {"warm_start": None}))
    radius = share**0.5 * _unit(x)
    moved: dict[str, Tensor] = {}
    for way in (1.0, -1.0):  # an equality may be free to move only one way
        moves = _moves(fixed, x, names, share, way)
        nudged = fixed.problem.restated({name: fixed.problem.named(name) + move for name, move in moves.items()})
        # A small box keeps a tie from sending the answer elsewhere. With NaN, a problem is skipped.
        lower = torch.where(is_open, torch.maximum(nudged.named("lower"), x - radius), nan)
        found = operator(nudged.restated({"lower": lower, "upper": torch.minimum(nudged.named("upper"), x + radius)}))
        is_found = found.status == int(Status.OPTIMAL)
        moved = {name: torch.where(is_found, move, moved.get(name, 0.0)) for name, move in moves.items()}
        answer = answer._replace(
            x=_in_place_of(answer.x, found.x, is_found),
            multiplier=_in_place_of(answer.multiplier, found.multiplier, is_found),
        )
        is_open = is_open & ~is_found
        if pytorch_state.surely_holds(~is_open):
            break
    changes = {name: given.named(name) + move for name, move in moved.items()}
    return Program(
        Problem(given.statement._replace(coupling=precise, resolution=epsilon), given.operands | changes)
    ), answer


def _in_place_of(old: Tensor, new: Tensor, is_found: Tensor) -> Tensor:
    """Return the new values to the last digit, with the derivatives of the old."""
    return torch.where(is_found, new + (old - old.detach()), old)


def _moves(program: Program, x: Tensor, names: Collection[str], share: float, way: float) -> dict[str, Tensor]:
    """Return the nudge of each operand. A range widens. All else goes one ``way``, as do an equality's two ends."""
    problem = program.problem
    totals = program.totals(x)
    roles = ["objective", *[limit.role for limit in program.limits]]
    places = [f"{role}.{name}" for role in roles for name in problem.term_as_given(role)._places()]
    units = dict.fromkeys([*BOX, *places], share * _unit(x))
    for (limit, total), (_, size) in zip(*map(program.by_limit, (totals, program.sizes(x, totals))), strict=True):
        ends = ("budget",) if limit.role == BUDGET else (f"{limit.role}:at_least", f"{limit.role}:at_most")
        units |= dict.fromkeys(ends, share * _unit(total) + _NUDGE * _unit(size))
    moves = {}
    for seed, (name, value) in enumerate(problem.operands.items()):
        if name in names and isinstance(value, Tensor) and value.shape[-1]:
            unit = units[name] if name in units else share * _unit(value)
            unit = unit.amin(-1, keepdim=True) if value.shape[-1] == 1 else unit
            move = way * unit * (_generic(x[:, :1], seed) + _SPREAD * _generic(value, seed))
            moves[name] = program.entries.keep(move) if name in places else move  # padding must hold nothing
    for low, high in [BOX, *[(f"{role}:at_least", f"{role}:at_most") for role in roles]]:
        widened = {end: sign * moves[end].abs() for end, sign in ((low, -1), (high, 1)) if end in moves}
        if len(widened) == 2:
            is_equality = problem.named(low) == problem.named(high)
            widened = {end: torch.where(is_equality, moves[high], move) for end, move in widened.items()}
        moves |= widened
    return moves


def answer_of(program: Program) -> Answer:
    """Count one iteration for each problem that is degenerate at its warm start: ``x``, and last the multipliers.

    All else is 0. An exported program may read that as the constraints to let go, and pass NaN for a slack row.
    """
    point = program.problem.named("warm_start").expand(program.count, -1)
    low, high = program.ends()
    x, multiplier = point[:, : program.length], finite_or(point[:, point.shape[-1] - low.shape[-1] :], 0.0)
    lagrangian = certificate.Lagrangian(program, x, multiplier)
    scales = lagrangian.scales()
    reach = tolerances.of_binding(program.problem.statement)
    binds = certificate.binds(lagrangian.totals, scales.row, low, high, multiplier, reach)
    free = Linearisation(with_kinks(lagrangian.entries), x, torch.zeros_like(x[:, :1])).free
    slope = torch.minimum(lagrangian.slope_below.abs(), lagrangian.slope_above.abs())
    is_loose_entry = program.entries.among_present(~free & (slope <= reach * scales.slope))
    is_loose_row = binds & (low < high) & (multiplier.abs() <= reach * scales.multiplier)

    bare = separable.with_objective(program, [Linear(0.0)], separable.box_of(program))
    system = System(bare, program.jacobian(x), free * scales.entry / scales.slope, binds)
    right = Pair(torch.zeros_like(x), binds * scales.row * _generic(multiplier, 0))
    if parts.applies(bare):
        is_dependent = parts.Parts(system).has_dependent_rows(x)
    elif program.is_small() or not schur.applies(bare):
        is_dependent = ~exact.solve(system, right)[1]
    else:
        regularisation = REGULARISATION * scales.row / scales.multiplier
        unmet = regularisation * schur.Schur(system, regularisation).solve(right).rows
        is_dependent = unmet.abs() > REGULARISATION**0.5 * scales.row
    is_degenerate = torch.cat([is_loose_entry, is_loose_row, is_dependent], -1).any(-1, keepdim=True).long()
    return Answer(*[field.zero_() for field in program.problem.empty_answer()])._replace(iterations=is_degenerate)


def _unit(value: Tensor) -> Tensor:
    """Return the usual size of some values, or for one that is far larger a share of its own."""
    size = finite_or(value, 0.0).abs()
    is_real = size > tolerances.EXACT * largest(size) + tolerances.LEAST_ROW_SIZE  # and not the rounding of a 0
    return torch.maximum(certificate.positive_or_one(usual_size(size * is_real)), _SPREAD * size)


def _generic(like: Tensor, seed: int) -> Tensor:
    """Return numbers from 1 to 2 with no relation among them. They are the same in every call and for every problem."""
    return 1 + torch.from_numpy(np.random.default_rng(seed).random(like.shape[-1])).to(like.device)
