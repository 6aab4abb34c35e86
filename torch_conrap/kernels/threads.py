"""Running a compiled worker on PyTorch's own threads.

A second pool would fight PyTorch's for the cores while either spins, so this enters the OpenMP runtime that
PyTorch has loaded. Without one that can be entered, kernels run on the calling thread.
"""

import ctypes
import os
from typing import Any

import torch

from torch_conrap import forks


def _find_fork() -> Any:
    try:
        fork = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    fork.argtypes, fork.restype = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return fork


_fork = _find_fork()
FORK_ADDRESS = ctypes.cast(_fork, ctypes.c_void_p).value or 0


def available() -> int:
    """Return how many threads a kernel may use."""
    # OpenMP's threads do not survive a fork, and waiting for them would hang.
    return torch.get_num_threads() if _fork is not None and os.getpid() == forks.IMPORTING_PROCESS else 1


def run(worker: Any, job: int, threads: int) -> None:
    """Call ``worker(job)`` on each of ``threads`` threads, without the GIL, and wait for them."""
    if threads > 1:
        _fork(worker.address, job, threads, 0)
    else:
        worker.ctypes(job)
