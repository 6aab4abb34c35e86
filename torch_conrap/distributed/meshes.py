"""DTensors: solving on the local shards, and wrapping the results again."""

import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeGuard

import torch
from torch import Tensor

from torch_conrap.errors import ERRORS, ConrapError
from torch_conrap.problem.axes import Axes, Result, broadcast
from torch_conrap.problem.problem import Operand
from torch_conrap.problem.shards import all_reduce

if TYPE_CHECKING:
    from torch.distributed.tensor import DTensor


def is_dtensor(value: object) -> TypeGuard["DTensor"]:
    """Tell whether ``value`` is a DTensor, without importing that slow module."""
    if type(value) is Tensor or not isinstance(value, Tensor):
        return False
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(value, module.DTensor)


class MeshLayout:
    """Which axis of a batch, counted from the end, each axis of a device mesh splits. None is for no axis."""

    def __init__(self, values: Sequence[object], axes: Axes) -> None:
        from torch.distributed import tensor as dtensor

        # A per-problem value may widen the batch.
        batches = [
            [1 if axis in axes.dims else x.shape[axis] for axis in range(-x.dim(), 0)]
            for x in values
            if isinstance(x, Tensor)
        ]
        shape = broadcast([axes.shape, *batches])
        self.api = dtensor
        self.axes = axes
        self.shape = shape
        self.not_split: list[str] = []
        model = max(filter(is_dtensor, values), key=Tensor.numel)
        self.mesh = model.device_mesh
        self.split: list[int | None] = []
        self.group = None
        for mesh_axis, placement in enumerate(model.placements):
            axis = placement.dim - model.dim() if type(placement) is dtensor.Shard else None
            if axis is not None and (model.shape[axis] != shape[axis] or shape[axis] == 1):
                axis = None
            if axis in axes.dims and self.group is not None:  # one group serves a solve
                axis = None
            if axis in axes.dims:
                self.group = self.mesh.get_group(mesh_axis)
            self.split.append(axis)
        keeps_placements = tuple(model.shape) == shape and not any(at.is_partial() for at in model.placements)
        self.placements = model.placements if keeps_placements else None

    def localise(self, values: Mapping[str, Operand], per_problem: Collection[str]) -> dict[str, Operand]:
        """Return this rank's part of each value. A plain tensor counts as the whole value, held by every rank."""
        tensors = {name: value for name, value in values.items() if isinstance(value, Tensor)}
        along = [axis for axis in self.split if axis is not None and axis in self.axes.dims]
        self.not_split = [
            name for name, x in tensors.items() if along and (x.dim() < -along[0] or x.shape[along[0]] == 1)
        ]
        return {**values, **{name: self._local(value, name in per_problem) for name, value in tensors.items()}}

    def localise_ids(self, ids: Tensor) -> Tensor:
        """Return this rank's part of the segment ids."""
        whole = ids.full_tensor() if is_dtensor(ids) else ids
        return self._local(whole.reshape(-1, *[1] * (-self.axes.dims[0] - 1)), per_problem=False).flatten()

    def wrap(self, x: Tensor) -> Tensor:
        """Return the DTensor whose shard is ``x``, placed as the input was."""
        result = self._from_local(x, self.shape, self.split)
        return result if self.placements is None else result.redistribute(self.mesh, self.placements)

    def wrap_per_problem(self, value: Tensor) -> Tensor:
        """Return the DTensor of a value per problem."""
        dims = self.axes.dims
        count = self.axes.num_segments
        kept = [axis for axis in range(-len(self.shape), 0) if axis not in dims or count is not None]
        shape = tuple(count if axis in dims else self.shape[axis] for axis in kept)
        split = [None if axis is None or axis in dims else kept.index(axis) - len(kept) for axis in self.split]
        return self._from_local(value, shape, split)

    def failing_together(self, call: Callable[[], Result]) -> Result:
        """Make the ``call``, and raise on every rank if it fails for any part of the batch."""
        failure = None
        try:
            result = call()
        except ConrapError as error:
            failure = error
        own = next((int(code) for code, kind in ERRORS.items() if type(failure) is kind), 0)
        worst = torch.tensor(own, device=self.mesh.device_type)
        for mesh_axis, axis in enumerate(self.split):
            if axis is not None and axis not in self.axes.dims:
                worst = all_reduce(worst, self.mesh.get_group(mesh_axis), largest=True)
        if failure is not None:
            raise failure
        if worst:
            raise ERRORS[int(worst)]("a problem in another rank's part of the batch failed; see that rank's error")
        return result

    def _local(self, value: Any, per_problem: bool) -> Tensor:
        api = self.api
        if not is_dtensor(value):
            value = api.DTensor.from_local(value, self.mesh, [api.Replicate()] * self.mesh.ndim)
        placements = []
        gradients = []
        for axis in self.split:
            along_problem = axis in self.axes.dims
            splits = (
                axis is not None
                and -axis <= value.dim()
                and value.shape[axis] != 1
                and not (per_problem and along_problem)
            )
            placements.append(api.Shard(value.dim() + axis) if splits else api.Replicate())
            # The solver completes gradients along a problem itself; along the batch each rank has only its part.
            gradients.append(placements[-1] if splits or axis is None or along_problem else api.Partial())
        return value.redistribute(self.mesh, placements).to_local(grad_placements=gradients)

    def _from_local(self, value: Tensor, shape: tuple[Any, ...], split: list[int | None]) -> "DTensor":
        placements = [self.api.Replicate() if axis is None else self.api.Shard(len(shape) + axis) for axis in split]
        stride = torch.empty(shape, device="meta").stride()
        return self.api.DTensor.from_local(
            value.contiguous(), self.mesh, placements, shape=torch.Size(shape), stride=stride
        )
