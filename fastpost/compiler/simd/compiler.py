"""From `@njit` kernels to machine code, optimised once.

numba optimises and assembles every function that it compiles, and again inside each caller.
Kernels nest five deep, so that would take most of the time. Here numba only types and lowers
them, to *units* of LLVM code that can be cached. A unit may call others by name, so a step is
lowered once for all potentials. The units of a *stage* are then linked, and the whole is optimised
and assembled once, to an object file that can be cached too. This is the one module that leans on
numba's compiler classes.
"""

import contextlib
import ctypes
import functools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils, config
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from ...support.errors import quietly, warn

ENTRY = "fastpost_stage"
CALLEE = "fastpost_callee."  # With a name after it, the symbol by which a unit calls another.
_SHARED = "fastpost.", "NRT_"  # Functions whose name determines their code, in any process.
# numba keeps this process's addresses in such globals. Left as they are, they survive only if used.
_ADDRESS = "numba.dynamic.globals"
_LEVEL = 2  # Of LLVM's optimisation. No level changes a result, since no fast-math flag is set.
_NEEDLESS = "InlineClosureLikes", "NopythonRewrites"
_NO_FMA = "|generic|x86-64(-v2)?|core2|nehalem|westmere|(sandy|ivy)bridge|corei7.*"


def _with_aligned_stacks(module: ir.Module) -> ir.Module:
    """Or else vectors that spill from the registers may straddle two lines of the cache."""
    for function in module.functions:
        if not function.is_declaration:
            function.attributes.alignstack = 64
    return module


def _discard(module: ir.Module) -> None:
    """Free its instructions now. They lie in cycles, which the garbage collector finds slowly."""
    for function in module.functions:
        for block in function.blocks:
            block.instructions.clear()
            block.terminator = None


class _LoweredLibrary(JITCodeLibrary):
    """A library that stops at linked, unoptimised LLVM code."""

    def add_ir_module(self, module: ir.Module) -> None:
        super().add_ir_module(_with_aligned_stacks(module))
        _discard(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _Lowering(Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        context = self.state.targetctx  # A copy, made for this function.
        self.state.library = _LoweredLibrary(context.codegen(), "fastpost")
        assemble = context.get_executable

        def get_executable(library: Any, *rest: Any) -> Any:
            if isinstance(library, _LoweredLibrary):
                library.finalize()
                return object().__dir__  # numba wants a distinct built-in, and never calls it.
            return assemble(library, *rest)

        context.get_executable = get_executable


class _Lean(_Lowering):
    """For our own kernels, which have no closures and no expressions of NumPy's arrays."""

    def define_pipelines(self) -> list[Any]:
        (passes,) = super().define_pipelines()
        passes.passes[:] = [one for one in passes.passes if one[0].__name__ not in _NEEDLESS]
        passes.finalize()
        return [passes]


OPTIONS = {
    "pipeline_class": _Lowering,
    "error_model": "numpy",
    "fastmath": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
_OURS = OPTIONS | {"pipeline_class": _Lean}

# Kernels can be called from kernels only, and reach Python as part of a stage.
kernel: Callable[[Callable[..., Any]], Any] = njit(forceinline=True, boundscheck=False, **_OURS)
outlined: Callable[[Callable[..., Any]], Any] = njit(boundscheck=False, **_OURS)
checked: Callable[[Callable[..., Any]], Any] = njit(boundscheck=True, **OPTIONS)
checked_inline: Callable[[Callable[..., Any]], Any] = njit(
    forceinline=True, boundscheck=True, **OPTIONS
)
parallel: Callable[[Callable[..., Any]], Any] = njit(parallel=True, boundscheck=False, **OPTIONS)


def chosen(choose: Callable[..., Any]) -> Any:
    """A kernel function that calls the kernel which `choose` gives for its arguments' types."""

    def typer(context: Any, *arguments: Any) -> Any:
        dispatcher = types.Dispatcher(choose(*arguments))
        signature = context.resolve_function_type(dispatcher, arguments, {})

        def call(context: Any, builder: Any, outer: Any, values: list[Any]) -> Any:
            operands = cgutils.unpack_tuple(builder, values[0])
            return context.get_function(dispatcher, signature)(builder, operands)

        return signature.return_type(types.StarArgTuple.from_types(signature.args)), call

    return intrinsic(typer)


@functools.cache
def processor() -> tuple[str, str, str]:
    """The target's triple, name and features. numba's NUMBA_CPU_* settings apply."""
    triple, name, features = cpu_target.target_context.codegen().magic_tuple()
    return triple, name, features


@functools.cache
def register_width() -> int:
    """How many doubles the widest vector register holds."""
    features = processor()[2].split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


_JIT_DISABLED = config.DISABLE_JIT  # As it was when the kernels were decorated.


def require_jit() -> None:
    if _JIT_DISABLED or config.DISABLE_JIT:
        raise ValueError(
            "NUMBA_DISABLE_JIT is set, but fastpost's kernels exist only as compiled code; unset "
            "it. To debug a function of yours, call it yourself"
        )


@functools.cache
def warn_of_slow_processor() -> None:
    """Once in a process."""
    triple, name, features = processor()
    listed = features.split(",")
    # Without a list, LLVM goes by the name.
    plain = {"+fma", "+fma4"}.isdisjoint(listed) if features else re.fullmatch(_NO_FMA, name)
    if triple.startswith("x86") and plain:
        warn(
            f"numba compiles for a processor without FMA ({name or 'generic'}), on which fastpost "
            "is right but about 250 times slower. Unset NUMBA_CPU_NAME and NUMBA_CPU_FEATURES, let "
            "a virtual machine see its host's processor, or use one from 2013 or later",
            category=RuntimeWarning,
        )


def _machine() -> Any:
    triple, name, features = processor()
    if register_width() == 8:
        features += ",-prefer-256-bit"
    return llvm.Target.from_triple(triple).create_target_machine(
        cpu=name, features=features, opt=_LEVEL, codemodel="jitdefault", jit=True,
        reloc="static" if triple.startswith("x86") else "default",
    )  # fmt: skip


_resolve = types.Function.get_call_type
_operations: dict[tuple[Any, ...], Any] = {}  # Signatures, by operator and types of operands.


def _resolve_once(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
    """numba tries dozens of templates at each use of an operator, a quarter of its whole time."""
    operation = function.typing_key
    if keywords or getattr(operation, "__module__", "") != "_operator":
        return _resolve(function, context, arguments, keywords)
    if (signature := _operations.get(key := (function, context, *arguments))) is None:
        signature = _resolve(function, context, arguments, keywords)
        # An `@overload` has code of its own, which depends on the caller's options.
        if function.get_impl_key(signature) is not operation:
            return signature
        _operations[key] = signature
    function._impl_keys[signature.args] = operation  # noqa: SLF001
    return signature


@contextlib.contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    before = getattr(owner, name)
    try:
        setattr(owner, name, value)
        yield
    finally:
        setattr(owner, name, before)


def lower(function: Any, arguments: Sequence[types.Type]) -> Any:
    """Type and lower a kernel. Raises numba's error if it cannot."""
    with global_compiler_lock, quietly():
        config.reload_config()
        with (
            # NUMBA_BOUNDSCHECK would overrule each kernel's own choice, on which its indices rely.
            _replaced(config, "BOUNDSCHECK", None),
            _replaced(types.Function, "get_call_type", _resolve_once),
        ):
            function.compile(tuple(arguments))
    return function.overloads[tuple(arguments)]


@dataclass(frozen=True)
class Unit:
    """Unoptimised LLVM code that defines ENTRY, and the units that it calls.

    Attributes:
        bitcode: The code.
        owner: That of any memory whose address is written into the code. Only a unit without one
            can be used by another process.
        callees: By the names that `binder` was given.
    """

    bitcode: bytes
    owner: object = None
    callees: Mapping[str, "Unit"] = field(default_factory=dict)

    def calling(self, callees: Mapping[str, "Unit"]) -> "Unit":
        return replace(self, callees=callees)


def _symbols(module: Any) -> list[Any]:
    return [*module.functions, *module.global_variables]


def _module(function: Any, arguments: Sequence[types.Type] | None = None) -> Any:
    """That of a kernel, whose arguments are integers by default, or of an `ir.Module`."""
    if isinstance(function, ir.Module):
        function.triple, function.data_layout = processor()[0], _data_layout()
        module = llvm.parse_assembly(str(_with_aligned_stacks(function)))
        _discard(function)
        return module
    result = lower(function, arguments or [types.intp] * function.py_func.__code__.co_argcount)
    module = result.library._final_module.clone()
    module.get_function(result.fndesc.llvm_func_name).name = ENTRY
    return module


@functools.cache
def _data_layout() -> str:
    return str(_machine().target_data)


def _hide(module: Any, but: tuple[str, ...] = ()) -> None:
    """Make its definitions internal, except for ENTRY and those whose names start like this."""
    for symbol in _symbols(module):
        if symbol.name == ENTRY:
            symbol.linkage = llvm.Linkage.external
        elif not symbol.is_declaration and not symbol.name.startswith(("llvm.", _ADDRESS, *but)):
            symbol.linkage = llvm.Linkage.internal


def _is_portable(module: Any) -> bool:
    return not any(symbol.name.startswith(_ADDRESS) for symbol in module.global_variables)


def unit_of(function: Any, arguments: Sequence[types.Type] | None = None) -> Unit:
    """`function` is a kernel, or an LLVM module that defines ENTRY, which is used up."""
    with global_compiler_lock:
        module = _module(function, arguments)
        # numba numbers its symbols, so another process may use the same names for other code.
        _hide(module, but=_SHARED)
        # Most of numba's code is copies and unused constants, such as the addresses of kernels.
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_dead_code_elimination_pass()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(module, llvm.create_pass_builder(_machine(), llvm.PipelineTuningOptions()))
        return Unit(module.as_bitcode(), None if _is_portable(module) else function)


def _linked(unit: Unit) -> Any:
    module = llvm.parse_bitcode(unit.bitcode)
    called = {function.name for function in module.functions}
    for name, callee in unit.callees.items():
        if (symbol := CALLEE + name) in called:
            other = _linked(callee)
            other.get_function(ENTRY).name = symbol
            module.link_in(other)
            function = module.get_function(symbol)
            function.name, function.linkage = f"linked.{name}", llvm.Linkage.internal
    return module


def assemble(function: Any, unroll: bool = False) -> tuple[bytes, list[str], bool]:
    """A stage's object code, the symbols that it needs, and whether another process can use it.

    `function` is a `Unit`, or what `unit_of` takes. With `unroll`, loops of constant length are
    written out even if they are long.
    """
    with global_compiler_lock:
        machine = _machine()
        module = _linked(function) if isinstance(function, Unit) else _module(function)
        _hide(module)
        tuning = llvm.create_pipeline_tuning_options(speed_level=_LEVEL)
        # The code is in vectors already. Looking for more would only take time.
        tuning.loop_vectorization = tuning.slp_vectorization = False
        tuning.loop_unrolling = True
        passes = llvm.create_pass_builder(machine, tuning)
        llvm.set_option("", f"-unroll-threshold={1000 if unroll else 150}")
        try:
            passes.getModulePassManager().run(module, passes)
        finally:
            llvm.set_option("", "-unroll-threshold=300")  # LLVM's own, at numba's level.
        if config.DUMP_ASSEMBLY:
            print(machine.emit_assembly(module))
        needs = [
            symbol.name
            for symbol in _symbols(module)
            if symbol.is_declaration and not symbol.name.startswith("llvm.")
        ]
        portable = _is_portable(module)
        return machine.emit_object(module), needs, portable


class Stage:
    """Loaded machine code, which takes integers and addresses and returns an integer."""

    def __init__(self, code: bytes, needs: Sequence[str], owner: object = None) -> None:
        self._owner = owner  # Of any memory whose address is written into the code.
        with global_compiler_lock:
            cpu_target.target_context.codegen()
            if not all(map(llvm.address_of_symbol, needs)):
                cpu_target.target_context.refresh()  # Loads numba's runtime, which is slow.
            missing = [name for name in needs if not llvm.address_of_symbol(name)]
            if missing:
                raise LookupError(f"compiled code needs the unknown symbols {missing}")
            # An engine of its own, so that no symbol can collide with another stage's.
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()
            self.address: int = self._engine.get_function_address(ENTRY)

    def __call__(self, *arguments: int) -> int:
        """Run without the GIL. Gives −1 if the stage raised."""
        result, exception = ctypes.c_int64(), ctypes.c_void_p()
        function = _function_at(self.address, len(arguments))
        raised = function(ctypes.byref(result), ctypes.byref(exception), *arguments)
        return -1 if raised else result.value


def export(symbol: str, stage: Stage) -> None:
    """Let the stages that are loaded from now on call this one by name."""
    llvm.add_symbol(symbol, stage.address)


@functools.lru_cache(maxsize=1024)
def _function_at(address: int, count: int) -> Any:
    arguments = ctypes.c_void_p, ctypes.c_void_p, *[ctypes.c_int64] * count
    return ctypes.CFUNCTYPE(ctypes.c_int32, *arguments)(address)
