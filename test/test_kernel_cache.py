"""The cache must never load wrong code or prevent a start, whatever the state of its files."""

import errno
import os
import stat

import pytest
from tiny_kernels import TinyPackage

COMPILED = (21, True)
LOADED = (21, False)


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    return TinyPackage(tmp_path, monkeypatch)


def test_each_signature_is_compiled_once(tiny):
    assert tiny.run() == COMPILED
    assert tiny.run(0.25) == (1.5, True)
    assert tiny.run() == LOADED
    assert tiny.run(0.25) == (1.5, False)
    assert not tiny.user_cache.exists()


DAMAGE = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "zeroed": lambda content: bytes(len(content)),
    "one block zeroed": lambda content: content[:1024] + bytes(512) + content[1536:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_recompiled_and_replaced(tiny, damage):
    tiny.run()
    for path in tiny.beside.iterdir():
        path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert tiny.run() == COMPILED
    assert tiny.run() == LOADED


@pytest.mark.parametrize(
    ("file", "old", "new", "result"),
    [("caller", "+", "-", 19), ("callee", "2", "3", 31), ("constants", "1", "5", 25)],
)
def test_an_edit_to_any_source_of_a_kernel_replaces_its_file(tiny, file, old, new, result):
    tiny.run()
    path = tiny.source / f"{file}.py"
    path.write_text(path.read_text().replace(old, new))
    assert tiny.run() == (result, True)
    assert len(list(tiny.beside.iterdir())) == 1


def test_the_file_of_another_signature_is_not_loaded(tiny):
    tiny.run(0.25)
    (for_floats,) = tiny.beside.glob("*line*")
    tiny.run()
    (for_integers,) = set(tiny.beside.glob("*line*")) - {for_floats}
    for_integers.write_bytes(for_floats.read_bytes())
    assert tiny.run() == COMPILED


def test_an_install_that_cannot_be_written_uses_the_users_cache(tiny):
    tiny.beside.touch()  # Unlike a folder's mode, this stops root too.
    assert tiny.run() == COMPILED
    assert tiny.run() == LOADED
    assert len(list(tiny.user_cache.glob("mcvo/*/*.kernel"))) == 1


def test_the_installers_cache_is_read_without_any_write(tiny):
    tiny.run()
    assert all(path.stat().st_mode == 0o100666 & ~umask() for path in tiny.beside.iterdir())
    os.utime(tiny.beside, (0, 0))
    tiny.beside.chmod(0o555)
    assert tiny.run() == LOADED
    assert tiny.beside.stat().st_mtime == 0
    assert not tiny.user_cache.exists()


def umask():
    mask = os.umask(0)
    os.umask(mask)
    return mask


def test_numba_cache_dir_selects_the_folder(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "chosen"))
    assert tiny.run() == COMPILED
    assert tiny.run() == LOADED
    assert len(list(tmp_path.glob("chosen/*/*.kernel"))) == 1
    assert not tiny.beside.exists()


def test_a_full_disk_costs_one_warning_and_leaves_no_file(tiny, tmp_path, monkeypatch, caplog):
    def fail(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fail)
    assert tiny.run() == COMPILED
    (warning,) = caplog.messages
    assert "No space left" in warning
    assert "NUMBA_CACHE_DIR" in warning
    assert {path.suffix for path in tmp_path.rglob("*") if path.is_file()} == {".py"}


def test_a_file_is_synced_before_it_gets_its_name_and_the_folder_after(tiny, monkeypatch):
    syncs = []

    def record_sync(descriptor):
        is_folder = stat.S_ISDIR(os.fstat(descriptor).st_mode)
        syncs.append(("folder" if is_folder else "file", len(list(tiny.beside.glob("*.kernel")))))

    monkeypatch.setattr(os, "fsync", record_sync)
    tiny.run()
    assert syncs == [("file", 0), ("folder", 1)]
