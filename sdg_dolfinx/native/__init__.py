"""The few loops that NumPy is slow at, in C. CFFI compiles them at their first use, as it does FFCx's forms."""

import hashlib
import importlib.util
import os
import re
import sysconfig
import tempfile
from collections.abc import Sequence
from contextlib import redirect_stdout, suppress
from functools import cache
from io import StringIO
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

_FIRST = "common.h", "curves.c", "lists.c", "plane.c", "nearby.c", "cells.c"
"""Any later C file may use these."""

_FLAGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno"]
"""Unfused, a point's result does not depend on its place in a batch, or on the rank. Only `FUSED` kernels differ."""

_LISTS = 12
"""That a kernel may collect in."""

Rows = NDArray[np.void]
"""An array of the structs of a kernel, whose fields all have eight bytes."""


def reals(values: ArrayLike, shape: tuple[int, ...] | None = None) -> NDArray[Any]:
    """As the kernels take them; broadcast to a shape, if given."""
    return _laid_out(values, shape, np.float64)


def integers(values: ArrayLike, shape: tuple[int, ...] | None = None) -> NDArray[Any]:
    """Likewise."""
    return _laid_out(values, shape, np.int64)


def indices(values: ArrayLike) -> NDArray[Any]:
    """Likewise, for the numbers of a rank's unknowns, nodes or cells."""
    return np.asarray(values, np.int32, order="C")


def written_zeros(count: int) -> NDArray[Any]:
    """For a kernel to add to. A page of `np.zeros` that is read before it is written takes two faults."""
    return np.full(count, 0.0)


def _laid_out(values: ArrayLike, shape: tuple[int, ...] | None, dtype: type) -> NDArray[Any]:
    if shape is None or np.shape(values) == shape:
        return np.asarray(values, dtype, order="C")
    array: NDArray[Any] = np.empty(shape, dtype)
    array[...] = values
    return array


def run(name: str, *arguments: Any) -> None:
    """Call a C function. CFFI refuses an array that is not contiguous, or not of the declared type."""
    module, types = _module(), _array_types()
    from_buffer, converted = module.ffi.from_buffer, list(arguments)
    for k, argument in enumerate(arguments):
        if isinstance(argument, np.ndarray):
            converted[k] = from_buffer(types[argument.dtype.char], argument)
        elif argument is None:
            converted[k] = module.ffi.NULL
        elif isinstance(argument, list):
            converted[k] = [from_buffer(types["d"], array) for array in argument]
    getattr(module.lib, name)(*converted)


def collected(name: str, kinds: Sequence[np.dtype[np.void]], *arguments: Any) -> list[Rows]:
    """Call a C function whose last argument is lists that grow. The first ones are its results, of these kinds."""
    module, lists = _module(), np.zeros((_LISTS, 3), dtype=np.int64)
    run(name, *arguments, lists)
    ffi, counts = module.ffi, lists[:, 1].tolist()
    memory = [address and ffi.gc(ffi.cast("char *", address), module.lib.free_rows) for address in lists[:, 0].tolist()]
    if counts[0] < 0:
        raise MemoryError(f"No memory is left for {name}.")
    return [
        np.frombuffer(ffi.buffer(data, count * kind.itemsize), kind) if count else np.empty(0, kind)
        for kind, data, count in zip(kinds, memory, counts)
    ]


def columns(rows: Rows) -> list[NDArray[Any]]:
    """The fields, as arrays with their axes reversed, so that the rows come last."""
    return [rows[name].T.copy() for name in rows.dtype.names or ()]


@cache
def _array_types() -> dict[str, Any]:
    """By NumPy's codes. `Rows` pass as whole numbers."""
    names = {"d": "double", "l": "int64_t", "q": "int64_t", "V": "int64_t", "i": "int32_t", "B": "uint8_t"}
    return {code: _module().ffi.typeof(f"{name}[]") for code, name in names.items()}


@cache
def _source() -> tuple[str, str, Path]:
    """The C code, the name of its module, and where that is cached."""
    here = Path(__file__).parent
    names = dict.fromkeys([*_FIRST, *sorted(path.name for path in here.glob("*.c"))])
    source = "".join((here / name).read_text() for name in names)
    name = "sdg_kernels_" + hashlib.sha1((source + repr(_FLAGS)).encode()).hexdigest()[:16]
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "sdg_dolfinx")
    return source, name, folder / (name + sysconfig.get_config_var("EXT_SUFFIX"))


@cache
def _module() -> ModuleType:
    source, name, cached = _source()
    if cached.exists():
        with suppress(ImportError):
            return _imported(name, cached)
    with tempfile.TemporaryDirectory() as scratch:
        built = _compiled(name, source, scratch)
        # Ranks that start at once each compile, and a rename lets none see half a file. The cache may be read-only.
        with suppress(OSError):
            cached.parent.mkdir(parents=True, exist_ok=True)
            partial = cached.with_suffix(f".{os.urandom(8).hex()}")
            partial.write_bytes(built.read_bytes())
            partial.replace(cached)
            return _imported(name, cached)
        return _imported(name, built)


def _compiled(name: str, source: str, folder: str) -> Path:
    import cffi

    builder = cffi.FFI()
    declarations = re.findall(r"^void \w+\([^)]*\)", source, flags=re.MULTILINE)
    builder.cdef("typedef int64_t whole;" + "".join(f"{each};" for each in declarations))
    builder.set_source(name, source, extra_compile_args=_FLAGS)
    with redirect_stdout(StringIO()):
        return Path(builder.compile(folder))


def _imported(name: str, path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    return importlib.util.module_from_spec(spec)


# Once compiled, they load with the package, as any extension module does.
if _source()[2].exists():
    _module()
