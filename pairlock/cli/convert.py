"""`pairlock convert`: a recording in another format, or on the other clock."""

import functools
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import attrs
import click
import numpy as np

from pairlock.cli.progress import Progress
from pairlock.cli.source_options import RECORDING, one_source, print_warnings
from pairlock.common.errors import InputError
from pairlock.runfolder.reader import RunFolder
from pairlock.sync.placement import wraps_apart_ps
from pairlock.timetags.block import EventBlock
from pairlock.timetags.options import ReadOptions
from pairlock.timetags.recording import Recording, open_recording
from pairlock.timetags.retime import Retimer
from pairlock.timetags.writers import refuse_existing, write_a1, write_npy, write_text

_WRITERS: dict[str, Callable[[Path, Iterable[EventBlock]], int]] = {
    "a1": write_a1,
    "a1-legacy": functools.partial(write_a1, legacy=True),
    "npy": write_npy,
    "text": write_text,
}
_FORMAT_BY_SUFFIX = {".a1": "a1", ".npy": "npy", ".csv": "text", ".txt": "text"}


@click.command()
@click.argument("source", type=RECORDING)
@click.argument("output", type=click.Path(path_type=Path))
@click.option(
    "--to",
    type=click.Choice(list(_WRITERS)),
    help="The format to write. By default it follows from the name: .a1, .npy, .csv or .txt.",
)
@click.option(
    "--onto-a",
    "run_folder",
    type=click.Path(path_type=Path),
    metavar="RUN_FOLDER",
    help="SOURCE is B's recording: put its times on A's clock, as this run measured it.",
)
@click.option(
    "--session",
    type=int,
    metavar="NUMBER",
    help="Which of the run's sessions to use. By default, the latest.",
)
@click.option("--renumber", is_flag=True, help="Number the --channels 1, 2, ... in the order given.")
@one_source
def command(
    source: Path,
    output: Path,
    to: str | None,
    run_folder: Path | None,
    session: int | None,
    renumber: bool,
    options: ReadOptions,
) -> None:
    """Write the events of SOURCE to the new file OUTPUT, in order of time."""
    refuse_existing(output)
    format = to or _FORMAT_BY_SUFFIX.get(output.suffix.lower())
    if format is None:
        raise click.UsageError(f"the name {output.name!r} does not say which format to write; give --to")
    if renumber and not options.channels:
        raise click.UsageError("--renumber needs --channels")
    if session is not None and run_folder is None:
        raise click.UsageError("--session needs --onto-a")
    recording = open_recording(source, options)
    retimer = _open_retimer(run_folder, session, recording) if run_folder else None

    with Progress("Converting") as progress:
        blocks = _showing_progress(recording, progress)
        if renumber and options.channels:
            blocks = _renumbered(blocks, recording, options.channels)
        if retimer:
            blocks = _retimed(blocks, retimer, recording)
        count = _WRITERS[format](output, blocks)
    print_warnings(recording)
    if retimer and retimer.extrapolated:
        where = "where the run did not track; their times are extrapolated"
        click.echo(f"warning: {recording.name}: {retimer.extrapolated:,} events lie {where}", err=True)
    click.echo(f"Wrote {count:,} events to {output} as {format}.")


def _open_retimer(path: Path, session: int | None, recording: Recording) -> Retimer:
    folder = RunFolder(path)
    sessions = folder.sessions()
    if not sessions:
        raise InputError(f"{path}: this run has no clock rows, because it never locked")
    if session is not None and session not in sessions:
        raise InputError(f"{path}: it has no session {session}, only {', '.join(map(str, sessions))}")
    # The run may have counted a wrap of B's counter that came before this recording began.
    first_row = next(folder.clock_chunks(sessions[0]))[0]
    run_start_ps = int(first_row["t_a_ps"] + first_row["offset_ps"])
    shift_ps = wraps_apart_ps(recording.first_ps, run_start_ps, recording.wrap_period_ps, 0)
    return Retimer(folder.clock_chunks(session), shift_ps)


def _showing_progress(recording: Recording, progress: Progress) -> Iterator[EventBlock]:
    for block in recording:
        progress.update(f"{recording.counts.events:,} events", recording.share_read)
        yield block


def _renumbered(
    blocks: Iterable[EventBlock], recording: Recording, channels: tuple[int, ...]
) -> Iterator[EventBlock]:
    places = {channel: place for place, channel in enumerate(dict.fromkeys(channels), 1)}
    table = np.array([places.get(recording.channel_number(detector), 0) for detector in range(256)], np.uint8)
    return (attrs.evolve(block, detectors=table.take(block.detectors)) for block in blocks)


def _retimed(blocks: Iterable[EventBlock], retimer: Retimer, recording: Recording) -> Iterator[EventBlock]:
    yield from retimer.onto_a(blocks)
    if not retimer.measured:
        raise InputError(f"{recording.name}: none of it lies where the run tracked; is it that run's B?")
