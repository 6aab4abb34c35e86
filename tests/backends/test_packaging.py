import tomllib
from pathlib import Path


def test_no_requirement_replaces_the_triton_that_pytorch_brings():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    assert not [each for group in (project["dependencies"], *extras.values()) for each in group if "triton" in each]
