"""A package of two small kernels, for the tests of the cache and of compiling."""

import importlib
import sys

import numba

_SOURCES = {
    "__init__": "",
    "constants": "OFFSET = 1\n",
    "callee": (
        "from mcvo.core.jit.decorators import kernel\n@kernel\ndef scale(x):\n    return 2 * x\n"
    ),
    "caller": (
        "from mcvo.core.jit.decorators import kernel\n"
        "from tiny import callee\n"
        "from tiny.constants import OFFSET\n"
        "@kernel\ndef line(x):\n    return callee.scale(x) + OFFSET\n"
    ),
}


class TinyPackage:
    """A package whose kernel `line(x)` is 2 x + 1. The user's cache is a temporary folder."""

    def __init__(self, folder, monkeypatch):
        self.source = folder / "site/tiny"
        self.beside = self.source / "__pycache__"
        self.user_cache = folder / "cache"
        self.source.mkdir(parents=True)
        for name, text in _SOURCES.items():
            (self.source / f"{name}.py").write_text(text)
        monkeypatch.syspath_prepend(self.source.parent)
        monkeypatch.setattr(sys, "dont_write_bytecode", True)
        monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
        numba.config.reload_config()
        monkeypatch.setenv("XDG_CACHE_HOME", str(self.user_cache))

    def load(self):
        """Import `line` again, as a new process would, and return it."""
        for name in [name for name in sys.modules if name.partition(".")[0] == "tiny"]:
            del sys.modules[name]
        return importlib.import_module("tiny.caller").line

    def run(self, x=10):
        """Return `line(x)`, and whether it had to be compiled."""
        line = self.load()
        return line(x), not line.stats.cache_hits
