"""The package that pip installs must be complete, and work outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# No download: the build tools and the dependencies are those of the running interpreter.
PIP_OPTIONS = ("--no-deps", "--no-build-isolation", "--no-index")
PRINT_PACKAGE_PATH = "import mcvo; print(mcvo.__path__[0])"


def run(*command, cwd, **environment):
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("GIT_")}
    done = subprocess.run(
        command, cwd=cwd, env=inherited | environment, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def pip(*arguments, cwd):
    run(sys.executable, "-m", "pip", *arguments, *PIP_OPTIONS, cwd=cwd)


def files(folder):
    found = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder) for path in found if "__pycache__" not in path.parts}


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """Copy the checkout as it is, and commit it to a new repository."""
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    copy = tmp_path_factory.mktemp("source") / "mcvo"
    leftovers = (".*", "__pycache__", "*.egg-info", "build", "dist", "install", "log", "out")
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(*leftovers))
    identity = ("-c", "user.name=test", "-c", "user.email=test@mcvo.example")
    for step in (("init",), ("add", "."), (*identity, "commit", "-m", "Everything")):
        run("git", *step, cwd=copy, GIT_CONFIG_GLOBAL=os.devnull)
    return copy


@pytest.fixture(scope="module", params=["wheel", "git"])
def installed(request, repository, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    source = f"git+{repository.as_uri()}"
    if request.param == "wheel":
        pip("wheel", repository, cwd=folder)
        (source,) = folder.glob("mcvo-*.whl")
    pip("install", source, "--target", "site", "--no-compile", cwd=folder)
    return folder / "site"


def test_every_file_of_the_package_and_the_ament_index_is_installed(installed, repository):
    assert files(installed / "mcvo") == files(repository / "mcvo")
    assert (installed / "share/ament_index/resource_index/packages/mcvo").is_file()
    assert (installed / "share/mcvo/package.xml").is_file()


@pytest.fixture
def run_installed(installed, tmp_path):
    """Return a function that runs Python in an empty folder, with the installed package first."""
    path = os.pathsep.join([str(installed), os.environ.get("PYTHONPATH", "")])
    return lambda *command: run(sys.executable, *command, cwd=tmp_path, PYTHONPATH=path)


def test_the_command_works_outside_the_checkout(installed, run_installed, tmp_path):
    for name, step in (("truth.tum", 1.0), ("estimate.tum", 1.1)):
        lines = (f"{t} {step * t} {step * t * t} 0 0 0 0 1\n" for t in range(1, 20))
        (tmp_path / name).write_text("".join(lines))
    command = (installed / "bin/mcvo", "eval", "truth.tum", "estimate.tum")
    assert run_installed("-c", PRINT_PACKAGE_PATH).strip() == str(installed / "mcvo")
    figures = json.loads(run_installed(*command, "--json", "--plot", "errors.html"))
    assert figures["scale_error"] == pytest.approx(0.1)
    assert "<figure" in (tmp_path / "errors.html").read_text()


@pytest.mark.parametrize("installed", ["wheel"], indirect=True)  # Compiling once is slow enough.
def test_the_demo_compiles_and_runs_from_the_wheel(installed, run_installed, tmp_path):
    run_installed(installed / "bin/mcvo", "demo", "--duration", "0.5", "--out", "run")
    assert json.loads((tmp_path / "run/summary.json").read_text())["tracked"] == 5
    run_installed(installed / "bin/mcvo", "demo", "--duration", "0.5", "--out", "cached")
    assert (tmp_path / "cached/online.tum").read_text() == (tmp_path / "run/online.tum").read_text()
