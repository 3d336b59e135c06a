"""The command line: `python -m torchpd compile`."""

from __future__ import annotations

import argparse
import logging
import sys
import warnings
from collections.abc import Iterator, Sequence

from ._common_variants import DTYPES, FAMILIES, Job, jobs


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m torchpd")
    command = parser.add_subparsers(dest="command", required=True).add_parser(
        "compile",
        help="fill the cache of CPU kernels",
        description="Compile the common CPU kernels for this processor, forward and backward, "
        "and cache them: in NUMBA_CACHE_DIR if that is set, else beside the package or in the "
        "user's cache folder. Kernels that are cached already are only checked.",
    )
    command.add_argument(
        "--family", nargs="+", choices=FAMILIES, default=FAMILIES, help="default: all"
    )
    command.add_argument(
        "--dtype", nargs="+", choices=DTYPES, default=DTYPES, help="of TV kernels; default: both"
    )
    return parser


def _with_progress(chosen: Sequence[Job]) -> Iterator[Job]:
    """Yields the jobs, and shows a bar in a terminal or prints lines in a log."""
    try:
        from tqdm import tqdm
    except ImportError:
        tqdm = None
    if tqdm is None or not sys.stderr.isatty():
        for number, job in enumerate(chosen, 1):
            print(f"[{number}/{len(chosen)}] {job[0]}", file=sys.stderr, flush=True)
            yield job
        return
    with tqdm(chosen, unit="variant") as bar:
        for job in bar:
            bar.set_description(job[0])
            yield job


def _compile(chosen: Sequence[Job]) -> None:
    """Runs the jobs. Raises if a kernel fails its trial or does not reach the disk."""
    from ._jit import cache

    logging.getLogger("torchpd").setLevel(logging.ERROR)  # its notice recommends this command
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "torchpd: the fused kernel", RuntimeWarning)
        cache.require_writable()
        for _, job in _with_progress(chosen):
            job()
            cache.require_writable()


def main(arguments: Sequence[str] | None = None) -> None:
    options = _parser().parse_args(arguments)
    try:
        _compile(list(jobs(options.family, options.dtype)))
    except OSError as error:
        sys.exit(
            f"torchpd: cannot write the kernel cache: {error}\n"
            "Set NUMBA_CACHE_DIR to a writable folder, both now and when torchpd runs."
        )
    except (ImportError, RuntimeWarning) as error:
        sys.exit(f"torchpd: cannot compile the kernels: {error.__context__ or error}")
    print("The kernels are cached.")


if __name__ == "__main__":
    main()
