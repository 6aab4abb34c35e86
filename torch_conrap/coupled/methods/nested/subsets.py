"""One-budget solves on some entries of a flat batch, in parts that differ from problem to problem."""

import numpy as np
import torch
from torch import Tensor

from torch_conrap.coupled import separable
from torch_conrap.coupled.nesting import Floats, Places
from torch_conrap.coupled.program import Program
from torch_conrap.errors import Status
from torch_conrap.problem.problem import Answer, Operand, Problem
from torch_conrap.terms import Linear


class Source:
    """The objective and the weights of all entries, which are numbered through the whole batch."""

    def __init__(self, program: Program, weights: Tensor | None) -> None:
        self.program = program
        usage = Linear(1.0 if weights is None else weights)
        self.whole = separable.problem_of(program, [program.problem.term_as_given("objective")], usage, {"mask": None})
        self.per_entry = {
            name: value.reshape(1) if value.numel() == 1 else value.expand(program.count, program.length).reshape(-1)
            for name in (*self.whole.statement.parameters("objective"), "usage.linear")
            if isinstance(value := self.whole.operands[name], Tensor)
        }

    def subset(self, places: Places, counts: Places, lower: Floats, upper: Floats) -> "Subset":
        """Return the entries at some ``places``, which come in parts of ``counts``, within their bounds."""
        kind = Subset if self.whole.statement.can_compile() else _InPlace
        return kind(self, places, counts, lower[places], upper[places])


class Subset:
    """Some entries, gathered into one row."""

    def __init__(self, source: Source, places: Places, counts: Places, lower: Floats, upper: Floats) -> None:
        self.source = source
        self.places = places
        self.counts = counts
        self.index = self._tensor(places)
        self.problem = source.whole.restated(
            {"lower": self._placed(lower), "upper": self._placed(upper), **self._own()}
        )

    def meet(self, budgets: Floats) -> tuple[Floats, Floats, Places]:
        """Return ``x``, the multipliers and the statuses under a budget for each part."""
        answer = self._met(np.arange(len(budgets)), self._tensor(budgets))
        return self._picked(answer.x), answer.multiplier.numpy(force=True), answer.status.numpy(force=True)

    def slopes(self, x: Floats) -> Floats:
        """Return the objective's slopes at the point of the box nearest to ``x``."""
        entries = self.problem.entries()
        at = entries.clamp(self._placed(x))
        return self._picked(entries.slope(entries.objective, at).expand_as(at))

    def respond(self, slopes: Floats) -> Floats:
        """Return the minimiser of the objective with some ``slopes`` added."""
        terms = [self.problem.term_as_given("objective"), Linear(self._placed(slopes))]
        box = {name: self.problem.operands[name] for name in ("lower", "upper", "mask")}
        return self._picked(separable.run(separable.problem_of(self.source.program, terms, changes=box)).answer.x)

    def _met(self, ids: Places, budget: Tensor) -> Answer:
        statement = self.problem.statement._replace(sense="==", num_segments=budget.shape[-1])
        operands = self.problem.operands | {"budget": budget, "segments": self._placed(ids.repeat(self.counts))}
        problem = Problem(statement, operands)
        answer, worst, _ = separable.run(problem)
        if worst < Status.INFEASIBLE:
            return answer
        # A budget that is a difference of ends has their rounding, which may take it beyond the box.
        entries = problem.entries()
        one, other = (entries.keep(entries.use(end)) for end in (entries.floor, entries.ceiling))
        least, most = problem.reduction().sums([torch.minimum(one, other), torch.maximum(one, other)])
        return separable.run(problem.restated({"budget": budget.clamp(least, most)})).answer

    def _own(self) -> dict[str, Operand]:
        given = self.source.per_entry
        return {name: value.index_select(0, self.index) if len(value) > 1 else value for name, value in given.items()}

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.source.whole.device)

    def _placed(self, values: np.ndarray) -> Tensor:
        return self._tensor(values)

    def _picked(self, value: Tensor) -> Floats:
        return value.numpy(force=True)


class _InPlace(Subset):
    """The same by a mask. An untraced term may capture a value for each entry, so its entries cannot be moved."""

    def meet(self, budgets: Floats) -> tuple[Floats, Floats, Places]:
        program = self.source.program
        rows = self.places[self.counts.cumsum() - 1] // program.length
        ids = np.arange(len(rows)) - rows.searchsorted(rows)
        padded = np.zeros((program.count, ids.max() + 1))
        padded[rows, ids] = budgets
        answer = self._met(ids, self._tensor(padded))
        multiplier, status = (each.numpy(force=True)[rows, ids] for each in (answer.multiplier, answer.status))
        return self._picked(answer.x), multiplier, status

    def _own(self) -> dict[str, Operand]:
        return {"mask": self._placed(np.ones(len(self.places), np.bool_))}

    def _placed(self, values: np.ndarray) -> Tensor:
        program = self.source.program
        whole = np.zeros(program.count * program.length, values.dtype)
        whole[self.places] = values
        return self._tensor(whole).view(program.count, program.length)

    def _picked(self, value: Tensor) -> Floats:
        return value.numpy(force=True).ravel()[self.places]
