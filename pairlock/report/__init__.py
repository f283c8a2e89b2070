"""Figures and the HTML report. Needs the plot extra, which is imported only when something is drawn."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from pairlock.common.errors import InputError, PairlockError
from pairlock.report.singles import SinglesHistory
from pairlock.sync.search.outcome import Lock, Refusal, SearchPass
from pairlock.sync.settings import SIDES

__all__ = ["SinglesHistory", "check_plot_path", "plot_search", "require_plot_extra"]

PLOT_SUFFIXES = (".png", ".svg", ".pdf")


def require_plot_extra() -> None:
    if find_spec("matplotlib") is None:
        raise PairlockError(
            "drawing needs the plot extra (matplotlib not found); "
            'in a checkout of pairlock, run: pip install ".[plot]"'
        )


def check_plot_path(path: Path) -> None:
    """Refuse before a long search what would fail after it."""
    require_plot_extra()
    if path.suffix.lower() not in PLOT_SUFFIXES:
        raise InputError(f"{path}: a plot's name must end in one of {', '.join(PLOT_SUFFIXES)}")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}")


def plot_search(
    outcome: Lock | Refusal, rungs: Sequence[SearchPass], path: Path, *, singles: SinglesHistory | None = None
) -> None:
    """Draw a search, whether or not it locked. Without a lock, `singles` adds the rates over time."""
    check_plot_path(path)
    from pairlock.report.search import draw_search

    draw_search(outcome, rungs, {side: singles.curve(side) for side in SIDES} if singles else {}, path)
