"""Telling the user, once per process, that a wait is a compilation."""

from __future__ import annotations

import contextlib
import logging
import threading
import time
from collections.abc import Iterator

_MESSAGE = (
    "torchpd is compiling CPU kernels, which takes some seconds for each new kind of problem. "
    "`python -m torchpd compile` caches the common ones ahead of time."
)


class Notice:
    """Speaks when compilations have taken `patience` seconds together, while one still runs."""

    def __init__(self, patience: float) -> None:
        self.patience, self.given = patience, False

    def _give(self) -> None:
        self.given = True
        logging.getLogger("torchpd").warning(_MESSAGE)

    @contextlib.contextmanager
    def waiting(self) -> Iterator[None]:
        timer, start = threading.Timer(self.patience, self._give), time.monotonic()
        if not self.given:
            with contextlib.suppress(RuntimeError):  # no thread can be started
                timer.start()
        try:
            yield
        finally:
            timer.cancel()
            self.patience -= time.monotonic() - start
