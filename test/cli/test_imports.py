import subprocess
import sys

SLOW = {"av", "matplotlib", "scipy.optimize", "scipy.sparse", "scipy.spatial", "scipy.special"}


def imported_by(modules):
    script = f"import sys, {modules}; print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", script], text=True).split())


def test_a_run_imports_no_slow_library_that_it_does_not_need():
    assert not SLOW & imported_by("mcvo.cli.main, mcvo.cli.replay, mcvo.formats.recordings")


def test_the_cli_does_not_import_numpy_before_its_threads_are_set():
    assert "numpy" not in imported_by("mcvo.cli.main")
