"""Loading the source of a kernel, which Triton wants in a file."""

import hashlib
import importlib.util
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

# Fused multiply-adds would round differently from one pass to the next, and from the other backends.
OPTIONS = {"enable_fp_fusion": False}


@cache
def kernel_of(source: str) -> Any:
    """Return the function ``kernel`` of a source. Triton compiles and caches it for each kind of call."""
    name = "kernel_" + hashlib.sha256(source.encode()).hexdigest()[:24]
    path = Path(_folder().name, name + ".py")
    path.write_text(source, encoding="utf-8")
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.kernel


@cache
def _folder() -> "tempfile.TemporaryDirectory[str]":
    return tempfile.TemporaryDirectory(prefix="torch_conrap_", ignore_cleanup_errors=True)
