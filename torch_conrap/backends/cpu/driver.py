"""The steps of ``search`` and of ``kkt`` for a bundle, with the passes between them.

These are formulas on ``Lanes``. They reach entries only through a program, so they are compiled once for all terms.
"""

from math import inf, nan
from typing import Any, NamedTuple

import torch

from torch_conrap.backends.cpu.bundles import Bundle
from torch_conrap.backends.cpu.programs import Pass
from torch_conrap.errors import Status
from torch_conrap.formulas import brackets, kkt, passes, search
from torch_conrap.graph.elementwise import iterate

# From this relative excess, Newton's next step mostly lands within rounding.
_NEARLY_THERE = 1e-6
# Below these lengths, sifting and sifting once more cost more than they save.
_SIFTED_LENGTH, _RESIFTED_LENGTH = 32, 192


def solve(bundle: Bundle) -> None:
    """Write ``x``, and leave the multiplier, the status and the number of steps in the bundle."""
    rules, budget, warm_start = bundle.rules(), bundle["given"], bundle["multiplier"]
    bundle.run(Pass.SURVEY, bundle.occupied, warm_start, budget)
    survey = bundle.totals(passes.Survey)
    goal = search.set_goal(survey, budget, rules)
    state, is_written = _search(bundle, survey, goal, rules, warm_start)

    solvable, on_edge = goal.status == Status.OPTIMAL, goal.edge != 0
    bundle.run(Pass.BRINK, solvable & on_edge, goal.edge)
    finish = search.plan_finish(state, bundle.totals(passes.Brink).max_multiplier, goal, rules)
    bundle.run(Pass.JUMP, solvable & finish.may_leap, finish.near, finish.far)
    share, stride = search.take_leap(finish, bundle.totals(passes.Jump))
    bundle.run(Pass.BLEND, solvable & (finish.blends | on_edge), finish.near, finish.far, share, stride)
    bundle.run(Pass.WRITE, solvable & ~(finish.blends | on_edge | is_written), finish.near)

    status = search.judge(bundle.totals(passes.Outcome), finish, state, goal, rules)

    def inspect(where: Any, stride: Any) -> passes.Outcome:
        bundle.run(Pass.BLEND, where, 0.0, state.bracket.high, 1.0, stride)
        return bundle.totals(passes.Outcome)

    status = search.coast(status, state, goal, rules, inspect).status
    filler = torch.where(status == Status.EMPTY, 0.0, nan)
    bundle.run(Pass.FILL, status != Status.OPTIMAL, filler)
    multiplier = torch.where(status == Status.OPTIMAL, finish.multiplier, filler)
    bundle["multiplier"] = torch.where(bundle.occupied, multiplier, warm_start)
    bundle["status"], bundle["report"] = status, state.bracket.steps


class _Progress(NamedTuple):
    state: search.Search
    low: Any  # a lower bound on the multiplier
    sifted_at: Any
    slope: Any
    writes: Any  # whether the pass at state.point writes x as well
    done: Any


def _search(
    bundle: Bundle, survey: passes.Survey, goal: search.Goal, rules: search.Rules, warm_start: Any
) -> tuple[search.Search, Any]:
    """Return the finished search, and whether ``x`` is written already."""
    is_warm, guess, screens = torch.isfinite(warm_start), survey.max_guess, bundle.setting("sifted")
    start = search.begin(goal, torch.where(is_warm, warm_start, guess), rules)
    was_swept = start.point == warm_start  # by the survey
    may_sift = screens & (survey.entries >= _SIFTED_LENGTH)

    def step(now: _Progress) -> _Progress:
        going, point, is_first = ~now.done, now.state.point, now.state.bracket.steps == 0
        is_worthwhile = (now.sifted_at == -inf) | (bundle["candidates"] >= _RESIFTED_LENGTH)
        sifts = going & may_sift & (now.low > now.sifted_at) & is_worthwhile
        bundle.run(Pass.SIFT, sifts, now.low)
        bundle["candidates"] = torch.where(sifts, bundle["entries"], bundle["candidates"])

        bundle.run(Pass.SWEEP, going & ~now.writes & ~(is_first & was_swept), point)
        bundle.run(Pass.WRITE, going & now.writes, point)
        sweep = bundle.totals(passes.Sweep)
        sweep = sweep._replace(slope=torch.where(now.writes, now.slope, sweep.slope))
        state = search.advance(now.state, sweep, goal, rules)

        # A start from a sample misses the few entries of a sparse answer, which the survey's guess has seen.
        misses = is_warm & is_first & (goal.most == inf) & rules.linear_usage & ~state.done & (guess > state.point)
        misses = misses & brackets.contains(state.bracket, guess) & (guess <= rules.highest)
        state = state._replace(point=torch.where(misses, guess, state.point))
        # If one more step will do, let the pass that checks it write x too.
        is_near = ~screens & ~now.writes & (torch.abs(state.bracket.last_value) < _NEARLY_THERE * sweep.size)
        writes = torch.where(state.done, now.writes, is_near)
        sifted_at = torch.where(sifts, now.low, now.sifted_at)
        return _Progress(state, state.bracket.low, sifted_at, sweep.slope, writes, state.done)

    # Among entries that differ only in a score, the guess is a lower bound if one alone can take more than the budget.
    low = torch.where(~is_warm & (survey.most > goal.budget * survey.entries), start.point, -inf)
    zero = torch.zeros_like(low)
    end = iterate(step, _Progress(start, low, zero - inf, zero, zero > 0, start.done | ~bundle.occupied))
    bundle["candidates"] = -1.0
    return end.state, end.writes & end.state.converged


class _Refinement(NamedTuple):
    solved: kkt.Balance
    remaining: Any
    done: Any


def differentiate(bundle: Bundle) -> None:
    """Write the gradients with a value per entry, and leave ``nu`` in the bundle."""
    rules, demand, multiplier, status = bundle.rules(), bundle["given"], bundle["multiplier"], bundle["status"]
    optimal, binding = status == Status.OPTIMAL, (multiplier != 0) | ((rules.lowest < 0) & (rules.highest > 0))
    negligible = torch.where(bundle.setting("single"), 2.0**-24, 2.0**-4)

    def refine(now: _Refinement) -> _Refinement:
        nu = now.solved.shift + now.solved.step
        bundle.run(Pass.MOMENTS, ~now.done, multiplier, nu)
        moments = bundle.totals(kkt.Moments)
        # Only an entry that outweighs all others together, by far, makes the rounding of nu matter.
        is_exact = moments.slope - bundle["max_slope"] >= negligible * moments.slope
        return _Refinement(
            kkt.balance(moments, nu, demand, binding), now.remaining - 1, is_exact | (now.remaining == 0)
        )

    zero = torch.zeros_like(demand)
    start = _Refinement(kkt.Balance(zero, zero, zero), zero + kkt.REFINEMENTS, ~(optimal & bundle.occupied))
    solved = iterate(refine, start).solved
    filler = torch.where(status == Status.NAN_INPUT, nan, 0.0)
    bundle.run(Pass.GRADIENTS, optimal, multiplier, *solved)
    bundle.run(Pass.FILL, ~optimal, filler)
    bundle["report"] = torch.where(optimal, solved.shift + solved.step, filler)
