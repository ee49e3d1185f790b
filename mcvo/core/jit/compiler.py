"""Numba's compiler, without the work that kernels do not need. This relies on Numba's internals.

Numba gives every function wrappers and machine code of its own, although a callee is only ever
inlined into its callers. Here a kernel is two dispatchers. Python calls one, which is compiled and
cached as usual. Other kernels call the other, which stops at optimized LLVM IR. The optimization
passes are Numba's in both.
"""

import gc
import inspect
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core.codegen import CPUCodegen, JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

from mcvo.core.jit.progress import Compilation

IS_KNOWN_NUMBA = numba.version_info.short <= (0, 68)
"""Whether Numba's internals are known. A later version uses its stock compiler, which is slower and
gives the same result."""

_HAS_PASS_MANAGER_PER_FUNCTION = IS_KNOWN_NUMBA and (
    list(inspect.signature(CPUCodegen._function_pass_manager).parameters) == ["self", "kwargs"]
)


def make_dispatcher(function: Callable[..., Any], **options: object) -> Any:
    """Return the equivalent of `numba.njit(**options)(function)`."""
    if numba.config.DISABLE_JIT or not IS_KNOWN_NUMBA:
        return numba.njit(**options)(function)
    return _Kernel(function, {**options, "nopython": True, "no_cfunc_wrapper": True})


def prepare_to_load(context: Any) -> None:
    """Define the symbols that cached machine code links to.

    `refresh` also imports Numba's implementations of Python and NumPy, which only compiling needs.
    """
    if IS_KNOWN_NUMBA:
        rtsys.initialize(context)
    else:
        context.refresh()


class _Library(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        """Skip declarations, for each of which Numba would build a pass manager."""
        if _HAS_PASS_MANAGER_PER_FUNCTION:
            module.data_layout = self._codegen._data_layout
            definitions = [item for item in module.functions if not item.is_declaration]
            module = SimpleNamespace(functions=definitions)
        super()._optimize_functions(module)


class _KernelLibrary(_Library):
    def _get_module_for_linking(self) -> Any:
        """Return stubs: nothing links this module, and the cache needs only its function names.

        Parsing and scanning the real IR would take half the time of loading a kernel.
        """
        names = [function.name for function in self.get_defined_functions()]
        stubs = (f'define void @"{name}"() {{ ret void }}' for name in names)
        return llvm.parse_assembly("\n".join(stubs))


class _CalleeLibrary(_Library):
    """A library that has no machine code, and is optimized only once a caller links it.

    Type inference also compiles callees for provisional types, and those are never linked.
    """

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self._pending_modules: list[Any] = []

    def add_ir_module(self, module: Any) -> None:
        self._pending_modules.append(module)

    def finalize(self) -> None:
        while self._pending_modules:
            super().add_ir_module(self._pending_modules.pop(0))
        super().finalize()

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _KernelCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        """Compile with the garbage collector paused, since it would rescan the growing IR."""
        self.state.library = _KernelLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            result = super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()
        for environment in result._find_referenced_environments():  # As a load from the cache does.
            result.codegen.set_env(environment.env_name, environment)
        return result


class _CalleeCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _CalleeLibrary(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        """Set the flags here: any earlier, each NumPy function in use would be compiled twice."""
        self.state.flags.no_compile = True
        self.state.flags.no_cpython_wrapper = True
        return super().define_pipelines()


class _Callee(CPUDispatcher):  # type: ignore[misc]
    """The dispatcher that other kernels call. It cannot be called from Python."""

    def compile(self, argument_types: tuple[Any, ...]) -> None:
        with global_compiler_lock, self._compiling_counter:
            if argument_types not in self.overloads:
                result = self._compiler.compile(argument_types, None)
                key = result.fndesc  # Callers use the entry point only to look up the library.
                self.targetctx.insert_user_function(key, result.fndesc, [result.library])
                self.overloads[argument_types] = result._replace(entry_point=key)
                if Compilation.current:
                    Compilation.current.compiled.add(f"{self.__module__}.{self.__name__}")


class _Kernel(CPUDispatcher):  # type: ignore[misc]
    """The dispatcher that Python calls."""

    def __init__(self, function: Callable[..., Any], options: dict[str, object]) -> None:
        super().__init__(function, {}, options, pipeline_class=_KernelCompiler)
        self._callee = _Callee(function, {}, options, pipeline_class=_CalleeCompiler)
        # Numba detects recursion by this counter.
        self._callee._compiling_counter = self._compiling_counter

    @property
    def _numba_type_(self) -> Any:
        return self._callee._numba_type_
