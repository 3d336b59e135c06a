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
    """It never moves back. Any thread may tell it."""

    def __init__(self, name: str, counts: bool) -> None:
        try:
            from tqdm.auto import tqdm
        except ImportError as error:
            raise ImportError("progress=True needs tqdm; run pip install tqdm") from error
        self.counts, self.shown = counts, tqdm(total=1.0, desc=name, bar_format=_FORMAT, miniters=0)

    def reach(self, share: float, note: str | None = None) -> None:
        if note is not None:
            self.shown.set_postfix_str(note, refresh=False)
        self.shown.update(max(min(share, _UNFINISHED) - self.shown.n, 0))

    def check(self, residuals: np.ndarray, tol: float, done: int, most: int) -> None:
        """Residuals are relative, so their way leads from 1 to `tol`."""
        if self.counts:
            self.reach(done / most)
        elif tol and residuals.size:  # without a tol it is only the start of the solve
            known = np.nan_to_num(residuals.astype(float), nan=0.0, posinf=1.0)
            self.reach(float(way(known, tol).mean()), f"residual {known.max():.1e}")

    def close(self, is_complete: bool) -> None:
        self.shown.n = 1.0 if is_complete else self.shown.n
        self.shown.close()


def way(residuals: np.ndarray, tol: float) -> np.ndarray:
    """The share of the digits that they have."""
    tol = min(tol, 0.5)
    return np.log(np.clip(residuals, tol, 1.0)) / math.log(tol)


_current: contextvars.ContextVar[Bar | None] = contextvars.ContextVar("bar", default=None)
current = _current.get


@contextlib.contextmanager
def showing(bar: Bar | None) -> Iterator[None]:
    token = _current.set(bar)
    try:
        yield
    finally:
        _current.reset(token)
