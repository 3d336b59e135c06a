"""The bar of `solve(..., progress=True)`, which loops and kernel drivers tell how far they are."""

from __future__ import annotations

import contextlib
import contextvars
import math
from collections.abc import Iterator

import numpy as np

_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
_UNFINISHED = 0.99  # a later stage may follow one that has ended


class Bar:
    """A progress bar that never moves back. It shows residuals, or with `counts` iterations."""

    def __init__(self, name: str, counts: bool) -> None:
        try:
            from tqdm.auto import tqdm
        except ImportError as error:
            raise ImportError("progress=True needs tqdm; run pip install tqdm") from error
        self.counts, self.shown = counts, tqdm(total=1.0, desc=name, bar_format=_FORMAT, miniters=0)

    def reach(self, share: float, note: str | None = None) -> None:
        """Move on to this share of the way, and show the note. Any thread may call it."""
        if note is not None:
            self.shown.set_postfix_str(note, refresh=False)
        self.shown.update(max(min(share, _UNFINISHED) - self.shown.n, 0))

    def check(self, residuals: np.ndarray, tol: float, done: int, most: int) -> None:
        """Report a stopping test after `done` of at `most` iterations, with the residuals."""
        if self.counts:
            self.reach(done / most)
        elif tol and residuals.size:  # without a tol it is only the start of the solve
            known = np.nan_to_num(residuals.astype(float), nan=0.0, posinf=1.0)
            self.reach(float(way(known, tol).mean()), f"residual {known.max():.1e}")

    def close(self, is_complete: bool) -> None:
        """End the bar, filled up if the solve is complete."""
        self.shown.n = 1.0 if is_complete else self.shown.n
        self.shown.close()


def way(residuals: np.ndarray, tol: float) -> np.ndarray:
    """How far each relative residual has come from 1 towards `tol`, from 0 to 1 on a log scale."""
    tol = min(tol, 0.5)
    return np.log(np.clip(residuals, tol, 1.0)) / math.log(tol)


_current: contextvars.ContextVar[Bar | None] = contextvars.ContextVar("bar", default=None)
current = _current.get


@contextlib.contextmanager
def showing(bar: Bar | None) -> Iterator[None]:
    """Make this the bar that `current()` returns."""
    token = _current.set(bar)
    try:
        yield
    finally:
        _current.reset(token)
