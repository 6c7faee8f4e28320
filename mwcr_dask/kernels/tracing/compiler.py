"""Tracing a kernel, compiling it with LLVM, and calling it."""

import ctypes
import functools
import os
import threading
from collections.abc import Callable, Hashable
from typing import Annotated, Any, TypeAlias, get_args

import llvmlite
import llvmlite.binding as llvm
import numpy as np
from numpy.typing import NDArray

from mwcr_dask.errors import InputError
from mwcr_dask.kernels import SOURCE_AT_IMPORT, source_on_disk
from mwcr_dask.kernels.tracing.cache import cached
from mwcr_dask.kernels.tracing.lanes import INTEGER, REAL, Value
from mwcr_dask.kernels.tracing.listing import ENTRY, SCRATCH_SIZE, Cpu, new_listing
from mwcr_dask.kernels.tracing.memory import CACHE_LINE, SCRATCH, Grid
from mwcr_dask.kernels.tracing.versions import move_to_registers, new_context

# A kernel's arguments are a named tuple with these types. Its arrays must not overlap.
Real: TypeAlias = Annotated[Any, REAL, ctypes.c_double]
Integer: TypeAlias = Annotated[Any, INTEGER, ctypes.c_int64]
Reals: TypeAlias = Annotated[Any, REAL, np.float64]
Integers: TypeAlias = Annotated[Any, INTEGER, np.int64]

_NO_BYTES = ctypes.c_char * 0
_lock = threading.Lock()
_kernels: dict[Hashable, "Kernel"] = {}


@functools.cache
def this_cpu() -> Cpu:
    """Or the one that these variables describe, which mean what they do to Numba."""
    name = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
    features = os.environ.get("NUMBA_CPU_FEATURES", "" if name == "generic" else None)
    if features is None:
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot ask every CPU
            features = ""
    return Cpu(name, features, *((8, 32) if "+avx512f" in features.split(",") else (4, 16)))


def _address(array: NDArray[Any]) -> int:
    """NumPy's own way takes three times as long, which counts in a chunk of a few milliseconds."""
    if array.flags.writeable:
        return ctypes.addressof(_NO_BYTES.from_buffer(array.data))
    return array.ctypes.data


def aligned(count: int, dtype: type = np.float64) -> NDArray[Any]:
    """Uninitialised numbers of 8 bytes, of which no vector straddles two cache lines."""
    spare: NDArray[Any] = np.empty(count + CACHE_LINE // 8, dtype)
    return spare[-_address(spare) % CACHE_LINE // 8 :][:count]


@functools.cache
def may_run_kernels() -> bool:
    """Not where memory may not be made executable, as under SELinux or PR_SET_MDWE."""
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
        return False
    try:
        llvm.check_jit_execution()
    except OSError:
        return False
    return True


def _build_id() -> bytes | None:
    """None once the package is upgraded under this process, which may have loaded some of each."""
    if SOURCE_AT_IMPORT is None or source_on_disk() != SOURCE_AT_IMPORT:
        return None
    return SOURCE_AT_IMPORT + f"{llvmlite.__version__} {llvm.get_process_triple()}".encode()


def _machine(cpu: Cpu) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(cpu.name, cpu.features, reloc=relocation, jit=True)


def _parsed(text: str, machine: Any) -> Any:
    module = llvm.parse_assembly(text, new_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    return module


class Kernel:
    """The machine code of `body(shape, arguments)`. A call releases the GIL."""

    def __init__(self, body: Callable[[Any, Any], None], shape: Hashable, cpu: Cpu) -> None:
        if not may_run_kernels():  # a driver does not ask for one then, but a worker may differ
            raise InputError(
                "A worker may not run compiled code, as under SELinux or MemoryDenyWriteExecute. "
                "Lift that limit, or set NUMBA_DISABLE_JIT=1 where the run starts, to fit the "
                "draws in NumPy, which is far slower."
            )
        self.cpu = cpu
        self._body, self._shape, self._arguments = body, shape, body.__annotations__["given"]
        self._types = [get_args(one)[1:] for one in self._arguments.__annotations__.values()]
        machine = _machine(cpu)
        if build := _build_id():
            key = build + repr((body.__name__, shape, cpu)).encode()
            code = cached(key, lambda: self._compiled(machine))
        else:
            code = self._compiled(machine)
        self._engine = llvm.create_mcjit_compiler(_parsed("", machine), machine)  # owns the code
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self.address = self._engine.get_function_address(ENTRY)
        size = self._engine.get_global_value_address(SCRATCH_SIZE)
        self._scratch_numbers = ctypes.c_int64.from_address(size).value
        passed = [ctypes.c_void_p if issubclass(one, np.generic) else one for _, one in self._types]
        self._function = ctypes.CFUNCTYPE(None, *passed, ctypes.c_void_p)(self.address)

    def _compiled(self, machine: Any) -> bytes:
        given = [
            (Grid if issubclass(passed, np.generic) else Value)(f"%{name}", element)
            for name, (element, passed) in zip(self._arguments._fields, self._types, strict=True)
        ]
        with new_listing(self.cpu) as listing:
            self._body(self._shape, self._arguments(*given))
        parameters = [str(one).replace("ptr ", "ptr noalias ") for one in (*given, Grid(SCRATCH))]
        module = _parsed(listing.text(parameters), machine)
        module.verify()
        move_to_registers(module, machine)
        return machine.emit_object(module)

    def __call__(self, given: tuple[Any, ...]) -> None:
        passed = []
        for value, (_, wanted) in zip(given, self._types, strict=True):
            if issubclass(wanted, np.generic):
                if value.dtype != wanted or not value.flags.c_contiguous:
                    raise TypeError(f"A kernel needs a contiguous array of {wanted.__name__}.")
                value = _address(value)
            passed.append(value)
        scratch = aligned(self._scratch_numbers)
        self._function(*passed, _address(scratch))


def kernel(body: Callable[[Any, Any], None], shape: Hashable, cpu: Cpu) -> Kernel:
    """Built once in a process."""
    key = (body, shape, cpu)
    if key not in _kernels:
        with _lock:
            if key not in _kernels:
                _kernels[key] = Kernel(*key)
    return _kernels[key]
