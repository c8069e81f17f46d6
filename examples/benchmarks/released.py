"""Load the last release from the repository's history, and time it beside this code."""

import importlib.util
import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any

import sklearn_lewis

from .common import DOC, peak_bytes, seconds, side_by_side, times

VERSION, COMMIT = "0.2.0", "e935b76"
HEADER = ["Time", f"In {VERSION}", "Speed-up", f"Peak MB, and in {VERSION}"]

# A job is given the package to run with.
Job = Callable[[ModuleType], Any]


@cache
def last_release() -> ModuleType:
    """Import the release under another name. It needs a clone with its history."""
    command = ["git", "-C", DOC.parent, "archive", COMMIT, "sklearn_lewis"]
    archive = subprocess.run(command, capture_output=True, check=True).stdout
    folder = tempfile.TemporaryDirectory()
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder.name, filter="data")
    first = Path(folder.name, "sklearn_lewis", "__init__.py")
    spec = importlib.util.spec_from_file_location("released_sklearn_lewis", first)
    package = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    package.folder = folder  # Which is deleted with it.
    spec.loader.exec_module(package)
    return package


def submodule(package: ModuleType, name: str) -> ModuleType:
    return importlib.import_module(f"{package.__name__}.{name}")


def versions(job: Job) -> dict[str, Callable[[], Any]]:
    """Return the job with this code, and then with the release."""
    return {"now": partial(job, sklearn_lewis), "then": partial(job, last_release())}


def cells(job: Job, now: float, then: float, *, has_peak: bool = True) -> list[str]:
    """Return the cells under `HEADER`, for a job that took these times."""
    runs = versions(job).values() if has_peak else ()
    peaks = " and ".join(f"{peak_bytes(run) / 1e6:.3g}" for run in runs)
    return [seconds(now), seconds(then), times(then / now), peaks]


def in_turn(
    job: Job, repeats: int, *, has_peak: bool = True
) -> tuple[list[str], Any, Any]:
    """Return the cells under `HEADER`, and the job's result with each version."""
    elapsed, results = side_by_side(versions(job), repeats)
    return cells(job, *elapsed.values(), has_peak=has_peak), *results.values()
