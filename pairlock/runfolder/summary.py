"""summary.json: the totals of every run in a folder."""

import json
import math
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from pairlock.common.errors import InputError
from pairlock.common.schema import Builder, Misfit, table_keys
from pairlock.runfolder.layout import FORMAT_VERSION

MAX_BYTES = 1 << 22
RUNNING = "running"


@attrs.frozen(kw_only=True)
class Summary:
    format_version: int = FORMAT_VERSION
    side: str
    """"a" or "b" for a node's folder, "both" for that of `track`."""
    runs: int = 0
    """How often a program has started in this folder."""
    session: int | None = None
    """The highest session begun. `track` has only session 0."""
    started: str = ""
    updated: str = ""
    outcome: str = RUNNING
    """How the latest run ended. A node that was killed leaves "running"."""
    state: str = ""
    totals: dict[str, int] = attrs.Factory(dict)
    dropped: dict[str, int] = attrs.Factory(dict)
    details: dict[str, Any] = attrs.Factory(dict)


@attrs.frozen
class DetectorPairDelay:
    """Where the pairs of one detector of A's and one of B's lie, in the times as recorded."""

    detector_a: int
    detector_b: int
    delay_ps: float
    """From the offset."""
    sigma_ps: float
    pairs: int


def read_summary(path: Path) -> Summary:
    with path.open("rb") as file:
        raw = file.read(MAX_BYTES)
    try:
        data = json.loads(raw)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is damaged: {error}") from None
    version = data.get("format_version") if isinstance(data, dict) else None
    if type(version) is not int:
        raise InputError(f"{path}: has no format_version, so it is not the summary of a pairlock run")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: has format version {version}, and this pairlock reads up to {FORMAT_VERSION}; "
            "upgrade pairlock"
        )
    try:
        known = {key: data[key] for key in table_keys(Summary) if data.get(key) is not None}
        summary: Summary = Builder(path.parent, Summary).table(Summary, known)
    except Misfit as misfit:
        raise InputError(f"{path}: {'.'.join(map(str, misfit.keys))} {misfit.cause}") from None
    return summary


def json_ready(value: Any) -> Any:
    """Plain values that strict JSON can hold. What is not finite becomes null."""
    if attrs.has(type(value)):
        return json_ready(attrs.asdict(value, recurse=False))
    if isinstance(value, np.ndarray | np.generic):
        return json_ready(value.tolist())
    if hasattr(value, "items"):
        return {str(key): json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if isinstance(value, str | int | float | None) else str(value)
