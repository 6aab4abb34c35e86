"""The interpreter accepts programs that the compiler rejects, so kernels are compiled for real GPUs too."""

import json
import os
import subprocess
import sys

import pytest
import torch

from tests.backends.triton.cases import CALLS
from torch_conrap.backends.triton import launch

pytestmark = pytest.mark.slow

COMPILE = """
import json, sys
from torch_conrap.backends.triton import offline
descriptions, targets = json.load(sys.stdin)
print(json.dumps([offline.needs_of(offline.Description(*each), target) for each in descriptions for target in targets]))
"""
ALL_TARGETS = ["sm_80", "sm_90", "gfx942"]


@pytest.mark.parametrize(
    ("name", "length", "dtype", "targets"),
    [
        ("sparsemax", 64, torch.float32, ALL_TARGETS),
        ("entmax 1.5", 4096, torch.bfloat16, ALL_TARGETS),
        ("entmax 1.3", 1024, torch.float32, ["sm_90"]),
        ("normmax", 16, torch.float32, ["gfx942"]),
        ("soft top-k", 128, torch.float32, ["sm_80"]),
        ("capped simplex", 5000, torch.float32, ["sm_80", "gfx942"]),
        ("l1 ball", 256, torch.float64, ["sm_90"]),
    ],
)
def test_both_passes_compile_without_float64_or_spills(name, length, dtype, targets, monkeypatch):
    from torch_conrap.backends.triton import offline

    variants, run = [], launch._launch
    monkeypatch.setattr(launch, "_launch", lambda variant, *rest: (variants.append(variant), run(variant, *rest)))
    y = torch.randn(2, length, dtype=dtype, device="cuda" if torch.cuda.is_available() else "cpu", requires_grad=True)
    CALLS[name](y, backend="triton").backward(torch.randn_like(y))

    environment = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}
    given = json.dumps([[offline.describe(variant) for variant in variants], targets])
    result = subprocess.run(
        [sys.executable, "-c", COMPILE], input=given, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    needs = [offline.Needs(*each) for each in json.loads(result.stdout.splitlines()[-1])]
    assert len(needs) >= 2 * len(targets)
    assert all(each.uses_float64 == (dtype == torch.float64) for each in needs)
    assert dtype == torch.float64 or not any(each.spilled_bytes for each in needs), needs
