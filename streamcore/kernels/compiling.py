"""Compile a kernel when it is first called, for its one signature, and cache it on disk.

The cache is our own, because Numba's runs damaged code, fails if it cannot write, and ignores a
change of options. Numba's also imports the whole compiler and scipy.linalg before it loads a
kernel, which takes twice as long as importing Numba.
"""

import pickle
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from hashlib import sha256
from pathlib import Path
from secrets import token_hex
from typing import Any, ParamSpec, TypeVar

import llvmlite
import numba
import numpy as np
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.serialize import dumps
from numba.extending import register_jitable
from numba.misc.appdirs import user_cache_dir

P = ParamSpec("P")
T = TypeVar("T")

# The other flags of fast arithmetic assume that there is no NaN or infinity. Without Numba's
# runtime a kernel cannot allocate, and its views of arrays need no counting of references.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
_CONFIG: Any = numba.config  # Its settings are made at run time, where mypy cannot see them.
_OWN_SOURCE = Path(__file__).read_bytes()
_CHECKSUM_BYTES = sha256().digest_size


def kernel(signature: Any) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Make a function that Python calls into a serial kernel, which releases the GIL.

    The cache notices changes in the kernel's file and in this one. So the subroutines, intrinsics
    and constants that a kernel uses must be in the kernel's file.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        # The file is read now, since an upgrade may replace it before the first call.
        file = Path(function.__globals__["__file__"])
        source = _OWN_SOURCE + file.read_bytes() + str(signature).encode()
        compiled: list[Callable[P, T]] = []

        @wraps(function)
        def call(*arguments: P.args, **named: P.kwargs) -> T:
            if not compiled:
                with global_compiler_lock:
                    if not compiled:
                        compiled.append(_load_or_compile(function, signature, file, source))
            return compiled[0](*arguments, **named)

        return call

    return decorate


def subroutine(function: Callable[P, T]) -> Callable[P, T]:
    """Let the kernels of the same file call a function. Python can still call it as it is."""
    return register_jitable(**_OPTIONS)(function)


def _load_or_compile(function: Any, signature: Any, file: Path, source: bytes) -> Any:
    """Return Numba's dispatcher for the function, with code for the one signature."""
    if _CONFIG.DISABLE_JIT:
        return function
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    context = dispatcher.targetctx
    paths = _cache_paths(function, file, context.codegen().magic_tuple())
    if code := _read(paths, source):
        dispatcher.add_overload(CompileResult._rebuild(context, *pickle.loads(code)))
    else:
        _announce()
        with warnings.catch_warnings(action="ignore", category=numba.NumbaWarning):
            warnings.filterwarnings("ignore", module="numba|llvmlite")
            dispatcher.compile(signature)
        (result,) = dispatcher.overloads.values()
        # Code that holds an address in this process is of no use to another.
        if not result.library.has_dynamic_globals:
            _write(paths, source, dumps(result._reduce()))
    dispatcher.disable_compile()
    return dispatcher


def _cache_paths(function: Any, file: Path, processor: tuple[str, ...]) -> list[Path]:
    """Return the places for a kernel's code, best first. Unlike machines can share a folder."""
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    setting = file, versions, processor, _CONFIG.OPT, _CONFIG.BOUNDSCHECK
    digest = sha256(ascii(setting).encode()).hexdigest()[:16]
    name = f"{function.__module__}.{function.__name__}.{digest}.kernel"
    if _CONFIG.CACHE_DIR:
        return [Path(_CONFIG.CACHE_DIR, "streamcore", name)]
    # The user's folder is a relative path if the user has no home.
    folders = file.absolute().with_name("__pycache__"), Path(user_cache_dir("streamcore", False))
    return [folder / name for folder in folders if folder.is_absolute()]


def _read(paths: list[Path], source: bytes) -> bytes | None:
    """Return the first code that is undamaged and was compiled from this source."""
    for path in paths:
        with suppress(OSError):
            stored = path.read_bytes()
            checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if checksum == sha256(source + code).digest():
                return code
    return None


def _write(paths: list[Path], source: bytes, code: bytes) -> None:
    """Save the code in the first place that takes it, if any does. No reader sees half a file."""
    for path in paths:
        partial = path.with_suffix(f".{token_hex(8)}")
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                partial.write_bytes(sha256(source + code).digest() + code)
                partial.replace(path)
                return
            finally:
                partial.unlink(missing_ok=True)


@cache
def _announce() -> None:
    """Explain the wait, once, if stderr is a terminal. It may be closed, or absent."""
    with suppress(AttributeError, OSError, ValueError):
        # While a progress bar is drawn, Rich stands in for stderr, and may deny being a terminal.
        if getattr(sys.stderr, "rich_proxied_file", sys.stderr).isatty():
            print("Compiling for this machine, which takes a few seconds.", file=sys.stderr)
