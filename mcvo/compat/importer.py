"""Serve the old names of `mcvo.compat.aliases`, each with a `DeprecationWarning`.

An import hook does it, so that no other module has to know of them. It acts on mcvo's modules only.
"""

import functools
import sys
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

from mcvo.compat import aliases


def install() -> None:
    """Put the hook before Python's own finders, once."""
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)


def resolve(path: str) -> Any:
    """Return the object at "module" or "module:name.attribute"."""
    module, _, name = path.partition(":")
    return functools.reduce(getattr, name.split(".") if name else (), import_module(module))


def _warn(old: str, new: str, stacklevel: int = 3) -> None:
    message = f"{old} is deprecated; use {new}".replace(":", ".")
    warnings.warn(message, DeprecationWarning, stacklevel)


def _by_module(table: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    grouped: dict[str, dict[str, Any]] = defaultdict(dict)
    for path, value in table.items():
        module, _, name = path.partition(":")
        grouped[module][name] = value
    return dict(grouped)


_NAMES = _by_module(aliases.NAMES)
_MEMBERS = _by_module(aliases.MEMBERS)
_KEYWORDS = _by_module(aliases.KEYWORDS)
_WITH_ALIASES = {*aliases.MODULES, *_NAMES, *_MEMBERS, *_KEYWORDS}
_WITH_ALIASES |= {module.rpartition(".")[0] for module in aliases.MODULES}


class _Finder:
    """Gives each module with aliases a loader that adds them."""

    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in _WITH_ALIASES:
            return None
        spec = PathFinder.find_spec(name, path, target)
        if spec is None or spec.origin is None:
            return ModuleSpec(name, _MovedModuleLoader(name, ""))
        if isinstance(spec.loader, SourceFileLoader):
            spec.loader = _AliasingLoader(name, spec.origin)
        return spec


class _MovedModuleLoader(SourceFileLoader):
    """Makes a module that has no file, and only forwards to the new ones."""

    def exec_module(self, module: ModuleType) -> None:
        new = aliases.MODULES.get(module.__name__)
        if new:
            _warn(module.__name__, new)
        _forward_missing_names(module)


class _AliasingLoader(SourceFileLoader):
    """Loads a module from its file, and then adds its aliases."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        name = module.__name__
        _forward_missing_names(module)
        for class_name, members in _MEMBERS.get(name, {}).items():
            for old, new in members.items():
                setattr(getattr(module, class_name), old, _RenamedMember(old, new))
        for function_name, keywords in _KEYWORDS.get(name, {}).items():
            *classes, last = function_name.split(".")
            owner = functools.reduce(getattr, classes, module)
            setattr(owner, last, _accepting(keywords, vars(owner)[last]))


def _forward_missing_names(module: ModuleType) -> None:
    """Give a module the `__getattr__` that finds its old names and its moved submodules."""
    module_name = module.__name__
    renamed = _NAMES.get(module_name, {})
    successor = aliases.MODULES.get(module_name)

    def get(name: str) -> Any:
        submodule = f"{module_name}.{name}"
        new = renamed.get(name)
        if new is None and submodule in aliases.MODULES:
            return import_module(submodule)
        if name == "__all__" and not hasattr(module, "__file__"):
            current = vars(import_module(successor)) if successor else {}
            return [*renamed, *(each for each in current if not each.startswith("_"))]
        if new is None and successor and not name.startswith("__"):
            new = f"{successor}:{name}" if hasattr(import_module(successor), name) else None
        if new is None:
            raise AttributeError(f"module {module_name!r} has no attribute {name!r}")
        _warn(submodule, new)
        return resolve(new)

    vars(module)["__getattr__"] = get


class _RenamedMember:
    """The old name of a method, a property or an attribute."""

    def __init__(self, old: str, new: str) -> None:
        self._old = old
        self._new = new

    def __get__(self, instance: object, owner: type) -> Any:
        if instance is None and not hasattr(owner, self._new):
            return self
        _warn(f"{owner.__name__}.{self._old}", self._new)
        return getattr(owner if instance is None else instance, self._new)

    def __set__(self, instance: object, value: object) -> None:
        _warn(f"{type(instance).__name__}.{self._old}", self._new)
        setattr(instance, self._new, value)


def _accepting(keywords: Mapping[str, str], function: Any) -> Any:
    """Wrap a function or a class method, so that it takes the old keywords too."""
    if isinstance(function, classmethod | staticmethod):
        return type(function)(_accepting(keywords, function.__func__))
    call: Callable[..., Any] = function

    @functools.wraps(call)
    def with_old_keywords(*arguments: Any, **given: Any) -> Any:
        if not given:
            return call(*arguments)
        for old in keywords.keys() & given.keys():
            _warn(f"the keyword {old} of {call.__qualname__}", keywords[old])
            given[keywords[old]] = given.pop(old)
        return call(*arguments, **given)

    return with_old_keywords
