import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).parent.parent


def test_the_wheel_holds_every_module_under_one_top_level_name(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info"))
    build = "from setuptools import build_meta; build_meta.build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    names = zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist()
    expected = {
        f"anylag/{path.relative_to(ROOT)}".replace("/api/", "/")
        for path in ROOT.glob("[!.]*/**/*.py")
        if path.relative_to(ROOT).parts[0] not in ("tests", "benchmarks", "examples", "build")
    }
    assert {name for name in names if name.endswith(".py")} == expected
    assert "anylag/py.typed" in names


def test_no_typer_is_admitted_whose_help_crashes_with_todays_click():
    lines = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (typer,) = (wanted for wanted in map(Requirement, lines) if wanted.name == "typer")
    assert list(typer.specifier.filter(["0.15.0", "0.15.3", "0.17.5"])) == ["0.17.5"]
