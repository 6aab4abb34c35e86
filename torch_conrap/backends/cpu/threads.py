"""Running a compiled worker on PyTorch's own threads.

A second pool would fight PyTorch's for the cores while either spins, so this enters the OpenMP runtime that
PyTorch calls. Without one that can be entered, kernels run on the calling thread.
"""

import ctypes
import sys
from typing import Any

import torch

from torch_conrap import forks
from torch_conrap.backends.cpu.compiling import Callback


def _find_runtime() -> tuple[Any, Any]:
    # Linux binds PyTorch's calls to the process's global symbols first, so a preloaded runtime replaces its own.
    scopes = [None, torch._C.__file__] if sys.platform == "linux" else [torch._C.__file__]
    for scope in scopes:
        try:
            library = ctypes.CDLL(scope)
            fork = library.GOMP_parallel
            numberer = library.omp_get_thread_num
        except (OSError, AttributeError):
            continue
        fork.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
        fork.restype = None
        return fork, numberer
    return None, None


_fork, _numberer = _find_runtime()
FORK_ADDRESS, NUMBERER_ADDRESS = (ctypes.cast(function, ctypes.c_void_p).value or 0 for function in (_fork, _numberer))


def available() -> int:
    """Return how many threads a kernel may use."""
    # OpenMP's threads do not survive a fork, and waiting for them would hang.
    return torch.get_num_threads() if _fork is not None and not forks.is_child else 1


def run(worker: Callback, job: int, threads: int) -> None:
    """Call ``worker(job)`` on each of ``threads`` threads, without the GIL, and wait for them."""
    if threads > 1:
        run_at(worker.address, job, threads)
    else:
        worker.ctypes(job)


def run_at(address: int, job: int | bytes, threads: int) -> None:
    """Do the same for the function at an address, on several threads."""
    _fork(address, job, threads, 0)
