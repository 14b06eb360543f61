"""Keeps what a command compiled in the user's cache folder, for the next command.

JAX names and writes the programs. It checks nothing that it reads back, and a program is code that
will run. So it gets a folder of its own, with only the entries that pass our checks.
"""

import hashlib
import os
import platform
import shutil
import stat
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import jax
import platformdirs

MOST_BYTES = 64 * 2**20  # Several studies' programs, and little of a home folder's quota.
_ENTRY, _WORKING = ".program", "running-"
_ABANDONED = 24 * 3600  # Seconds, after which a working folder is taken for a killed command's.


def _machine() -> str:
    """A name for the processor, since a cluster's nodes may share a home and not their type."""
    described = platform.machine()
    try:
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        described += "".join(x for x in lines if x.startswith(("model", "flags", "Features")))
    except OSError:
        described += platform.processor()
    return hashlib.sha256(described.encode()).hexdigest()[:8]


def _entry_name(name: str, file: Path, machine: str) -> str:
    """JAX's name for a program, with the machine and a checksum of the name and the contents."""
    checksum = hashlib.sha256(name.encode() + file.read_bytes()).hexdigest()[:16]
    return f"{name}.{machine}.{checksum}{_ENTRY}"


def _private_folder() -> Path:
    """The cache's folder, which nobody else can read or write. Raises OSError if there is none."""
    folder = platformdirs.user_cache_path("jaxenopt")
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if hasattr(os, "geteuid"):
        status = folder.stat()
        if status.st_uid != os.geteuid():
            raise PermissionError(f"{folder} belongs to someone else.")
        if stat.S_IMODE(status.st_mode) & 0o077:
            folder.chmod(0o700)
        if status.st_mode & 0o022:  # Anyone may have put these there.
            for entry in folder.glob(f"*{_ENTRY}"):
                entry.unlink()
    return folder


def _offer(folder: Path, working: Path, machine: str) -> None:
    """Put this machine's sound entries where JAX looks, and drop its damaged ones."""
    for entry in folder.glob(f"*.{machine}.*{_ENTRY}"):
        name = entry.name.rsplit(".", 3)[0]
        with suppress(OSError):
            if not entry.is_file() or entry.name != _entry_name(name, entry, machine):
                entry.unlink()
                continue
            try:
                (working / name).hardlink_to(entry)
            except OSError:
                shutil.copyfile(entry, working / name)


def _is_whole(file: Path) -> bool:
    """Whether JAX can unpack it. When the disk is full, JAX leaves what it has written so far."""
    try:
        from jax._src.compilation_cache import decompress_executable

        return bool(decompress_executable(file.read_bytes()))
    except Exception:  # Each library that JAX may compress with has its own.
        return False


def _keep(folder: Path, working: Path, machine: str) -> None:
    """Move the new programs in, and then drop the oldest until the rest fit."""
    with suppress(OSError):
        for file in list(working.iterdir()):
            if file.stat().st_nlink == 1 and _is_whole(file):
                file.chmod(0o600)
                file.replace(folder / _entry_name(file.name, file, machine))
    shutil.rmtree(working, ignore_errors=True)
    with suppress(OSError):  # Another command may be doing the same.
        for other in folder.glob(f"{_WORKING}*"):
            if time.time() - other.stat().st_mtime > _ABANDONED:
                shutil.rmtree(other, ignore_errors=True)
        total, entries = 0, {entry: entry.lstat() for entry in folder.glob(f"*{_ENTRY}")}
        for entry in sorted(entries, key=lambda entry: -entries[entry].st_mtime):
            total += entries[entry].st_size
            if total > MOST_BYTES:
                entry.unlink()


@contextmanager
def _jax_settings(**settings: object) -> Iterator[None]:
    def update(values: dict[str, object]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        with suppress(ImportError):  # Then the cache may go unused.
            from jax.experimental.compilation_cache.compilation_cache import reset_cache

            reset_cache()

    before = {name: getattr(jax.config, name) for name in settings}
    update(settings)
    try:
        yield
    finally:
        update(before)


@contextmanager
def program_cache(wanted: bool) -> Iterator[None]:
    """Compile through the cache, unless the user has set JAX's own. Trouble only costs time."""
    values = jax.config.values
    with ExitStack() as stack:
        if not wanted:
            stack.enter_context(_jax_settings(jax_enable_compilation_cache=False))
        elif values["jax_enable_compilation_cache"] and not values["jax_compilation_cache_dir"]:
            with suppress(OSError, RuntimeError):  # The second is for a user with no home.
                folder, machine = _private_folder(), _machine()
                working = Path(tempfile.mkdtemp(prefix=_WORKING, dir=folder))
                stack.callback(_keep, folder, working, machine)
                _offer(folder, working, machine)
                stack.enter_context(warnings.catch_warnings())
                warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
                settings = _jax_settings(
                    jax_compilation_cache_dir=str(working),
                    jax_persistent_cache_min_compile_time_secs=0,
                    jax_persistent_cache_enable_xla_caches="none",  # They put the path in the key.
                )
                stack.enter_context(settings)
        yield
