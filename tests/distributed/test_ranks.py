import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.distributed.scenarios import SCENARIOS

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo", "OMP_NUM_THREADS": "1"}


@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.slow
def test_every_scenario_passes_on_every_rank(size, tmp_path):
    command = [sys.executable, "-m", "tests.distributed.scenarios", str(tmp_path / "store")]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    ranks = [
        subprocess.Popen(
            [*command, str(rank), str(size)], cwd=Path(__file__).parents[2], env=os.environ | LOOPBACK, **streams
        )
        for rank in range(size)
    ]
    try:
        outputs = [rank.communicate(timeout=400)[0] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    assert all(rank.returncode == 0 for rank in ranks), "\n".join(outputs)
    assert all(scenario.__name__ in output.split() for output in outputs for scenario in SCENARIOS)
