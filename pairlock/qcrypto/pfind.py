"""`pairlock-pfind`: takes the command line of qcrypto's pfind, and answers in its signs and units."""

import math
from pathlib import Path

import click

from pairlock.cli.main import run_command
from pairlock.common.units import format_ratio
from pairlock.qcrypto.finder import (
    Search,
    ignoring,
    lock_on_epochs,
    lock_on_files,
    parse_epoch,
    timeout_option,
)
from pairlock.sync.search.outcome import Peak
from pairlock.timetags.formats.epochs import TICK_PS

# pfind itself needs clocks this close: its peak would smear by 100 ns a second.
_NOTABLE_FREQUENCY = 1e-7

_PATH = click.Path(path_type=Path)


def _epoch(text: str) -> int:
    return parse_epoch(text, base=10)


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.option("-d", "folder_a", type=_PATH, help="Folder of A's T2 epochs.")
@click.option("-D", "folder_b", type=_PATH, help="Folder of B's T1 epochs.")
@click.option("-i", "-t", "file_a", type=_PATH, help="A's file, in place of -d.")
@click.option("-I", "-T", "file_b", type=_PATH, help="B's file, in place of -D.")
@click.option("-e", "first_epoch", type=_epoch, metavar="EPOCH", help="The first epoch; hex needs 0x.")
@click.option(
    "-V", "verbosity", type=click.IntRange(0), default=0, help="1: add the peak's significance, twice."
)
@timeout_option
@ignoring(values=["-n", "-q", "-r", "-R", "-l"], switches=["-k", "-K"])
def command(
    folder_a: Path | None,
    folder_b: Path | None,
    file_a: Path | None,
    file_b: Path | None,
    first_epoch: int | None,
    verbosity: int,
    timeout_s: float,
) -> None:
    """A stand-in for pfind. Prints t_A - t_B at the start of the data, in ticks of 125 ps.

    pfind's tuning flags are accepted and ignored. So are -k and -K: no file is ever deleted.
    """
    search = Search(timeout_s=timeout_s)
    if file_a and file_b and not (folder_a or folder_b):
        answer = lock_on_files(file_a, file_b, search)
    elif folder_a and folder_b and not (file_a or file_b):
        answer = lock_on_epochs(folder_a, folder_b, first_epoch, 0, search)
    else:
        raise click.UsageError("give either two epoch folders with -d and -D, or two files with -i and -I")
    if abs(answer.lock.frequency) > _NOTABLE_FREQUENCY:
        apart = format_ratio(abs(answer.lock.frequency))
        click.echo(f"warning: the clocks are {apart} apart, which only pairlock-fpfind can pass on", err=True)
    significance = f"\t{_significance(answer.lock.peak):f}"
    click.echo(f"{round(-answer.offset_ps / TICK_PS)}{2 * significance if verbosity else ''}")


def _significance(peak: Peak) -> float:
    """The height of the peak, in standard deviations of the accidentals."""
    return (int(peak.counts.max()) - peak.accidentals_per_bin) / math.sqrt(max(peak.accidentals_per_bin, 1))


def main() -> None:
    run_command(command, "pairlock-pfind")
