"""Compiling an entry point, through a disk cache that is safe to share.

Numba's own cache notices edits to one file only, and numbers its entries without a lock. So
each build gets a folder of its own, named for all the kernel sources, the CPU and the signature.
"""

import contextlib
import functools
import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
from numba.core.compiler_lock import global_compiler_lock


def _candidates() -> list[Path]:
    user = os.getuid() if hasattr(os, "getuid") else "user"
    places = [Path(tempfile.gettempdir()) / f"mwcr_dask-{user}"]
    # On a cluster the home folder is a network disk, where Numba's cache has crashed.
    if "SLURM_JOB_ID" not in os.environ:
        with contextlib.suppress(RuntimeError):  # a container's user may have no home
            home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
            places.insert(0, Path(home) / "mwcr_dask")
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        places.insert(0, Path(chosen).absolute() / "mwcr_dask")
    return [place for place in places if place.is_absolute()]


@functools.cache
def _root() -> Path | None:
    for place in _candidates():
        with contextlib.suppress(OSError):
            place.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Cached code is executed, so another user's folder will not do.
            owned = not hasattr(os, "getuid") or place.lstat().st_uid == os.getuid()
            if owned and os.access(place, os.W_OK):
                return place
    return None


@functools.cache
def _build_id() -> bytes:
    digest = hashlib.sha256(f"{sys.version} {numba.__version__} {__file__}".encode())
    digest.update(llvmlite.binding.get_host_cpu_name().encode())
    digest.update(llvmlite.binding.get_host_cpu_features().flatten().encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    return digest.digest()


def _folder(function: Callable[..., Any], signature: tuple[Any, ...]) -> Path | None:
    root = _root()
    name = hashlib.sha256(_build_id() + str(signature).encode()).hexdigest()[:24]
    return None if root is None else root / f"{function.__name__}-{name}"


def is_cached(function: Callable[..., Any], signature: tuple[Any, ...]) -> bool:
    folder = _folder(function, signature)
    return folder is not None and any(folder.glob("*/*.nbc"))


def build(function: Callable[..., Any], signature: tuple[Any, ...], **options: Any) -> Any:
    """The compiled function for exactly this signature. It releases the GIL."""
    folder = _folder(function, signature)
    if folder is not None:
        config: Any = numba.config
        dispatcher = numba.njit(nogil=True, **options)(function)
        try:
            with global_compiler_lock:
                usual, config.CACHE_DIR = config.CACHE_DIR, str(folder)
                try:
                    dispatcher.enable_caching()
                finally:
                    config.CACHE_DIR = usual
            return _entry_point(dispatcher, signature)
        except Exception:  # a damaged cache or a full disk can raise nearly anything
            shutil.rmtree(folder, ignore_errors=True)
    return _entry_point(numba.njit(nogil=True, **options)(function), signature)


_alive: list[Any] = []  # an entry point's code is freed with its dispatcher


def _entry_point(dispatcher: Any, signature: tuple[Any, ...]) -> Any:
    _alive.append(dispatcher)
    return dispatcher.compile(signature)
