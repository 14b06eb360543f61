"""Which device each worker on a node uses, so that they do not all crowd onto the first."""

import getpass
import itertools
import os
import tempfile
import threading
import weakref
from contextlib import suppress
from pathlib import Path

import jax

from jaxenopt._locks import try_lock

_claimed = threading.local()


def _free_slot() -> int:
    """The lowest number that no other worker holds. It is held until this thread ends."""
    with suppress(OSError, KeyError):  # The second is for a user with no name.
        folder = Path(tempfile.gettempdir()) / f"jaxenopt-devices-{getpass.getuser()}"
        folder.mkdir(0o700, exist_ok=True)
        for slot in itertools.count():
            if (descriptor := try_lock(folder / f"{slot}.lock")) is not None:
                weakref.finalize(threading.current_thread(), os.close, descriptor)
                return slot
    return os.getpid()


def claimed_device() -> jax.Device:
    """This thread's device. Other threads and processes get others, as far as they go round."""
    devices = jax.local_devices()
    if not hasattr(_claimed, "slot"):
        _claimed.slot = _free_slot() if len(devices) > 1 else 0
    return devices[_claimed.slot % len(devices)]
