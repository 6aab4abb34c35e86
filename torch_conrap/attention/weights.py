"""The weights of a block, held whole or by their support, and the products that both passes take with them."""

from functools import cache
from types import ModuleType
from typing import TypeAlias

import torch
from torch import Tensor

from torch_conrap import pytorch_state
from torch_conrap.attention.blocks import Block, as_matrices
from torch_conrap.backends import dispatch
from torch_conrap.graph.elementwise import finite_or, nan_like
from torch_conrap.problem.problem import Problem

# A product over the support is faster than a dense one while there are this many scores to each nonzero weight.
_SCORES_PER_NONZERO = 4
# Rows are padded to a multiple of this, so that few shapes occur.
_PADDED_MULTIPLE = 64


class Dense:
    """``values`` has the shape of the block's scores. The methods take others like it, and values for all keys."""

    def __init__(self, block: Block, values: Tensor) -> None:
        self.block = block
        self.values = values
        self.shape = values.shape

    def times(self, values: Tensor, per_key: Tensor) -> Tensor:
        """Return ``values @ per_key``, in which a value of 0 takes nothing from its key."""
        factors = as_matrices(values), self._visible(per_key)
        result = torch.bmm(*factors)
        if not result.sum().isfinite():
            result = over_support(*factors)
        return result.view(*self.shape[:-1], per_key.shape[-1])

    def sampled(self, per_query: Tensor, per_key: Tensor) -> Tensor:
        """Return ``per_query @ per_key.mT`` at the places of the values."""
        return torch.bmm(as_matrices(per_query), self._visible(per_key).mT).view(self.shape)

    def add_transposed(self, values: Tensor, per_query: Tensor, total: Tensor) -> None:
        """Add ``values.mT @ per_query`` to a ``total`` per key."""
        self._visible(total).baddbmm_(as_matrices(values).mT, as_matrices(per_query))

    def picked(self, broadcasting: Tensor) -> Tensor:
        """Return a tensor that broadcasts against the block's scores, at the places of the values."""
        return broadcasting

    def add_to(self, values: Tensor, total: Tensor) -> None:
        """Add to a ``total`` that broadcasts against the block's scores."""
        total += values.sum_to_size(total.shape)

    def in_rows(self, values: Tensor) -> Tensor:
        """Return the values with a row for each query, in any order along it and with zeros for padding."""
        return values

    def from_rows(self, rows: Tensor) -> Tensor:
        """Undo ``in_rows``."""
        return rows

    def kept(self) -> "Dense":
        """Return the weights in memory of their own."""
        return Dense(self.block, self.values.clone())

    def _visible(self, per_key: Tensor) -> Tensor:
        return self.block.of_keys(per_key)[:, : self.block.keys]


class Support:
    """``values`` are the nonzeros, query by query. The methods are those of ``Dense``."""

    def __init__(self, block: Block, dense: Tensor, offsets: Tensor, key_count: int) -> None:
        self.block = block
        self.shape = dense.shape
        self.key_count = key_count
        self.band = self.shape[2] * self.shape[3]  # the queries that share their keys
        self.offsets = offsets
        # The keys of all the block's heads are counted through.
        self.columns, self.values = _kernels().nonzeros(dense.flatten(0, -2), offsets, self.band, key_count)

    def times(self, values: Tensor, per_key: Tensor) -> Tensor:
        result: Tensor = _kernels().product(self.offsets, self.columns, values, self._by_column(per_key))
        return result.view(*self.shape[:-1], per_key.shape[-1])

    def sampled(self, per_query: Tensor, per_key: Tensor) -> Tensor:
        return _kernels().sampled_product(self.offsets, self.columns, _by_row(per_query), self._by_column(per_key))

    def add_transposed(self, values: Tensor, per_query: Tensor, total: Tensor) -> None:
        by_row = _by_row(per_query)
        _kernels().add_transposed(self.offsets, self.columns, values, by_row, self._by_column(total), self.band)

    def picked(self, broadcasting: Tensor) -> Tensor:
        return broadcasting.flatten()[self._places_in(broadcasting.shape)]

    def add_to(self, values: Tensor, total: Tensor) -> None:
        total += values.new_zeros(total.numel()).index_add_(0, self._places_in(total.shape), values).view(total.shape)

    def in_rows(self, values: Tensor) -> Tensor:
        width, places = self._padding()
        return (
            values.new_zeros((len(self.offsets) - 1) * width)
            .index_copy_(0, places, values)
            .view(*self.shape[:-1], width)
        )

    def from_rows(self, rows: Tensor) -> Tensor:
        return rows.flatten().index_select(0, self._padding()[1])

    def kept(self) -> "Support":
        return self

    def _by_column(self, per_key: Tensor) -> Tensor:
        return self.block.of_keys(per_key).flatten(0, 1)

    def _spread(self, per_query: Tensor) -> Tensor:
        return per_query.repeat_interleave(self.offsets.diff(), output_size=len(self.values))

    def _places_in(self, shape: torch.Size) -> Tensor:
        """Return where each value lies in a contiguous tensor that broadcasts against the block's scores."""
        rows = torch.arange(shape[:-1].numel(), device=self.offsets.device).view(shape[:-1]).expand(self.shape[:-1])
        starts = self._spread(rows.flatten() * shape[-1])
        return starts if shape[-1] == 1 else starts + self.columns % self.key_count

    def _padding(self) -> tuple[int, Tensor]:
        """Return the length of a padded row, and where each value lies among those."""
        width = (int(self.offsets.diff().max()) // _PADDED_MULTIPLE + 1) * _PADDED_MULTIPLE
        starts = torch.arange(len(self.offsets) - 1, device=self.offsets.device) * width - self.offsets[:-1]
        return width, self._spread(starts) + torch.arange(len(self.values), device=starts.device)


Weights: TypeAlias = Dense | Support


def weights_of(block: Block, problem: Problem, dense: Tensor, key_count: int) -> Weights:
    """Return the answer to a block's problem in the form whose products are faster."""
    has_kernels = dispatch.backend_for(problem.statement, problem.device) is dispatch.BACKENDS["numba"]
    if has_kernels:
        offsets = _kernels().count(dense.flatten(0, -2))
        if _SCORES_PER_NONZERO * int(offsets[-1]) <= dense.numel():
            return Support(block, dense, offsets, key_count)
    return Dense(block, dense)


def over_support(values: Tensor, per_key: Tensor) -> Tensor:
    """Return ``values @ per_key``, with NaN only where a value besides 0 meets what is not finite."""
    is_used = values != 0
    # The selection also keeps the gradient of a 0 from overflowing.
    result = torch.where(is_used, values, 0.0) @ finite_or(per_key, 0.0)
    if pytorch_state.surely_holds(is_finite := per_key.isfinite()):
        return result
    is_spoilt = is_used.to(values.dtype) @ (~is_finite).to(values.dtype) > 0
    return result + torch.where(is_spoilt, nan_like(result), 0.0)


def _by_row(per_query: Tensor) -> Tensor:
    return per_query.flatten(0, -2).contiguous()


@cache
def _kernels() -> ModuleType:
    """Return the module of the sparse kernels. It imports Numba, which is slow, so it waits for the first use."""
    from torch_conrap.backends.cpu import sparse_rows

    return sparse_rows
