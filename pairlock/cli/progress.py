"""Progress on standard error: a live line on a terminal, plain lines in a pipe."""

import sys
import time
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    import rich.progress

PLAIN_INTERVAL_S = 2.0
# Quick work ends before a live line could be read, and is spared the import of rich.
LIVE_AFTER_S = 0.3


class Progress:
    def __init__(self, title: str) -> None:
        self._title = title
        self._on_terminal = sys.stderr.isatty()
        self._next_s = time.monotonic() + (LIVE_AFTER_S if self._on_terminal else PLAIN_INTERVAL_S)
        self._live: rich.progress.Progress | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()

    def update(self, text: str, share: float | None = None) -> None:
        """Say what is going on now, and what share of it is done if that is known. Cheap to call often."""
        if time.monotonic() < self._next_s:
            return
        if self._on_terminal:
            self._live = self._live or self._start_live()
            task = self._live.tasks[0]
            task.total = None if share is None else 1.0
            self._live.update(task.id, completed=min(share or 0.0, 0.999), text=text)
        else:
            self._next_s = time.monotonic() + PLAIN_INTERVAL_S
            self.line(f"{self._title}: {text}" + ("" if share is None else f" ({share:.0%})"))

    def line(self, text: str) -> None:
        """Print a line that stays."""
        if self._live:
            self._live.console.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)
        else:
            print(text, file=sys.stderr, flush=True)

    def _start_live(self) -> "rich.progress.Progress":
        from rich import console, progress, table

        live = progress.Progress(
            progress.SpinnerColumn(),
            progress.TextColumn("{task.description}", style="bold", markup=False),
            progress.BarColumn(bar_width=16),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            progress.TextColumn(
                "{task.fields[text]}", markup=False, table_column=table.Column(no_wrap=True, ratio=1)
            ),
            console=console.Console(stderr=True),
            refresh_per_second=5,
            transient=True,
            expand=True,
            redirect_stdout=False,
        )
        live.add_task(self._title, total=None, text="")
        live.start()
        return live
