import os
import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[1]


def test_the_wheel_finds_the_example_configs_outside_the_checkout(tmp_path):
    assert not any(file.is_symlink() for file in (ROOT / "torch_dpe").rglob("*"))  # a clone on Windows has no links
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    assert (tmp_path / "site/torch_dpe/py.typed").exists()
    program = "import torch_dpe as dpe; print(dpe.__file__, dpe.Config.read('pendulum').env)"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    told = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, env=environment, text=True)
    assert str(tmp_path / "site") in told and "Pendulum-v1" in told
