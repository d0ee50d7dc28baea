"""The embedded broker's package is needed only by the embedded broker."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
WITHOUT_IOTCORE = """
import sys
sys.modules["iotcore"] = None
import relaxtrack.cli.serve
from relaxtrack.cli.main import main
sys.exit(main(["demo"]))
"""


@pytest.mark.parametrize(
    ("system", "machine", "python", "has_wheel"),
    [
        ("linux", "x86_64", "3.11", True),
        ("linux", "x86_64", "3.15", True),
        ("linux", "aarch64", "3.14", True),
        ("linux", "armv7l", "3.11", True),
        ("darwin", "arm64", "3.13", True),
        ("win32", "AMD64", "3.12", True),
        ("linux", "aarch64", "3.15", False),
        ("linux", "armv6l", "3.11", False),
        ("win32", "ARM64", "3.12", False),
        ("freebsd14", "amd64", "3.11", False),
    ],
)
def test_it_is_installed_only_where_it_has_a_wheel(system, machine, python, has_wheel):
    (needed,) = (each for each in map(Requirement, PROJECT["dependencies"]) if each.name == "iotcore")
    platform = {"sys_platform": system, "platform_machine": machine, "python_version": python}
    assert needed.marker.evaluate(platform) == has_wheel


def test_without_it_serve_loads_and_the_demo_says_what_is_missing():
    done = subprocess.run([sys.executable, "-c", WITHOUT_IOTCORE], capture_output=True, text=True, timeout=60)
    assert done.returncode == 1
    assert done.stderr.startswith("relaxtrack demo: the embedded broker needs the package iotcore")
