"""The names and columns of a run folder, shared by its writer and its reader."""

from pathlib import Path

import numpy as np

FORMAT_VERSION = 2

BOTH_SIDES = "both"
"""The side of a folder that `track` wrote."""

CLOCK = "clock.csv"
RATES = "rates.csv"
SINGLES = "singles.csv"
EVENTS = "events.jsonl"
SUMMARY = "summary.json"
PAIRS = "pairs"
SESSIONS = "sessions"
REPORT = "report.html"
SOCKET = "status.sock"
LOCK = ".lock"

CLOCK_COLUMNS = np.dtype(
    [("t_a_ps", "i8"), ("offset_ps", "i8"), ("frequency", "f8"), ("sigma_ps", "f8"), ("state", "U13")]
)
TWO_WAY_CLOCK_COLUMNS = np.dtype(
    [
        *((name, CLOCK_COLUMNS[name]) for name in CLOCK_COLUMNS.names or ()),
        ("clock_offset_ps", "i8"),
        ("path_delay_ps", "f8"),
        ("sigma_clock_offset_ps", "f8"),
        ("sigma_path_delay_ps", "f8"),
    ]
)
NO_TWO_WAY = ",nan,nan,nan,nan"
SINGLES_COLUMNS = np.dtype([("elapsed_s", "f8"), ("singles_a_per_s", "f8"), ("singles_b_per_s", "f8")])
RATE_COLUMNS = np.dtype(
    [
        ("t_a_ps", "i8"),
        ("singles_a_per_s", "f8"),
        ("singles_b_per_s", "f8"),
        ("pairs_per_s", "f8"),
        ("accidentals_per_s", "f8"),
        ("peak_fwhm_ps", "f8"),
        ("window_ps", "f8"),
        ("sigma_frequency", "f8"),
    ]
)

FOLDER_LOSSES = (
    *(
        f"{records}_{fate}"
        for records in ("pairs", "clock_rows", "rate_rows", "singles_rows", "log_events")
        for fate in ("not_written", "deleted_by_disk_cap")
    ),
    "pairs_deleted_with_folder",
    "clock_rows_deleted_with_folder",
)
"""The names under which a folder counts what it has lost itself."""

_NUMBER = "[0-9]"


def header(columns: np.dtype[np.void]) -> str:
    return ",".join(columns.names or ())


def pair_file(folder: Path, pairs_before: int) -> Path:
    """A pair file is named by the number of pairs before it, so that names also give the total."""
    return folder / PAIRS / f"{pairs_before:015d}.npy"


def pair_files(folder: Path) -> list[Path]:
    return sorted((folder / PAIRS).glob(f"{_NUMBER * 15}.npy"))


def session_file(folder: Path, session: int) -> Path:
    return folder / SESSIONS / f"{session:010d}.json"


def session_files(folder: Path) -> list[Path]:
    return sorted((folder / SESSIONS).glob(f"{_NUMBER * 10}.json"))


def next_rotated_file(path: Path, session: int) -> Path:
    earlier = rotated_files(path, session)
    part = int(earlier[-1].stem.split("-")[2]) + 1 if earlier else 1
    return path.with_stem(f"{path.stem}-{session:010d}-{part:06d}")


def rotated_files(path: Path, session: int | None = None) -> list[Path]:
    """The earlier parts of a line file, oldest first: those of one session, or all."""
    sessions = _NUMBER * 10 if session is None else f"{session:010d}"
    return sorted(path.parent.glob(f"{path.stem}-{sessions}-{_NUMBER * 6}{path.suffix}"))


def session_of(rotated: Path) -> int:
    return int(rotated.stem.split("-")[1])
