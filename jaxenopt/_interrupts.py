"""Keeps Ctrl-C out of the middle of bookkeeping."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put Ctrl-C off until the block has ended. A second one acts at once."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    with ExitStack() as afterwards:

        def put_off(number: int, frame: FrameType | None) -> None:
            signal.signal(signal.SIGINT, handler)
            afterwards.callback(handler, number, frame)

        afterwards.callback(signal.signal, signal.SIGINT, handler)
        signal.signal(signal.SIGINT, put_off)
        yield
