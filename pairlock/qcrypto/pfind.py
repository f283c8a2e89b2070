"""`pairlock-pfind`: takes the command line of qcrypto's pfind, and answers in its signs and units."""

import math
from pathlib import Path

import click

from pairlock.cli.main import run_command
from pairlock.common.units import PS_PER_S, format_ratio
from pairlock.offline.acquire import DEFAULT_TIMEOUT_S
from pairlock.qcrypto.finder import FinderOptions, FoundOffset, lock_on_epochs, lock_on_files
from pairlock.qcrypto.flags import PATH, epoch_with_prefix, ignoring, timeout_option
from pairlock.timetags.formats.epochs import TICK_PS

# With QKDServer's settings, qcrypto's costream loses the peak from twice this, and pairs before that.
_NOTABLE_FREQUENCY = 5e-9

_LINES = (
    "{ticks}",
    "{ticks}\t{height:f}\t{height:f}",
    "difference: {ticks}, sig_f: {height:f}, sig_c:{height:f}",
    "difference: {ticks} units of 1/8 nsec or {seconds:.9f} sec\n"
    "peak height: fine: {height:.2f} sigma, coarse: {height:.2f} sigma",
)
"""By verbosity, as the programs that read pfind's output expect them."""


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.option("-d", "folder_a", type=PATH, help="Folder of A's T2 epochs.")
@click.option("-D", "folder_b", type=PATH, help="Folder of B's T1 epochs.")
@click.option("-i", "-t", "file_a", type=PATH, help="A's file, in place of -d.")
@click.option("-I", "-T", "file_b", type=PATH, help="B's file, in place of -D.")
@click.option("-e", "first_epoch", type=epoch_with_prefix, metavar="EPOCH", help="The first; hex needs 0x.")
@click.option("-l", "log", type=PATH, metavar="FILE", help="Append the answer here, and do not print it.")
@click.option(
    "-V",
    "verbosity",
    type=int,
    default=0,
    metavar="N",
    help="1: add the peak's height in standard deviations, twice; 2 and 3: the same with words.",
)
@timeout_option(DEFAULT_TIMEOUT_S, "Give up after this long.")
@ignoring(values=["-n", "-q", "-r", "-R"], switches=["-k", "-K"])
def command(
    folder_a: Path | None,
    folder_b: Path | None,
    file_a: Path | None,
    file_b: Path | None,
    first_epoch: int | None,
    log: Path | None,
    verbosity: int,
    timeout_s: float,
) -> None:
    """A stand-in for pfind. Prints t_A - t_B at the start of the data, in ticks of 125 ps.

    pfind's tuning flags are accepted and ignored. So are -k and -K: no file is ever deleted.
    """
    options = FinderOptions(timeout_s=timeout_s)
    if file_a and file_b and not (folder_a or folder_b):
        answer = lock_on_files(file_a, file_b, options)
    elif folder_a and folder_b and not (file_a or file_b):
        answer = lock_on_epochs(folder_a, folder_b, first_epoch, 0, options)
    else:
        raise click.UsageError("give either two epoch folders with -d and -D, or two files with -i and -I")
    if abs(answer.lock.frequency) > max(_NOTABLE_FREQUENCY, 2 * answer.lock.sigma_frequency):
        click.echo(
            f"warning: the clocks are {format_ratio(abs(answer.lock.frequency))} apart. pairlock-costream"
            " follows such clocks; qcrypto's costream loses the peak from about 10 ppb",
            err=True,
        )
    if verbosity < 0:
        return
    line = _LINES[min(verbosity, len(_LINES) - 1)].format(
        ticks=round(-answer.offset_ps / TICK_PS), seconds=-answer.offset_ps / PS_PER_S, height=_height(answer)
    )
    if log:
        with log.open("a", encoding="ascii") as file:
            print(line, file=file)
    else:
        click.echo(line)


def _height(answer: FoundOffset) -> float:
    """Of the peak, in standard deviations of the accidentals."""
    peak = answer.lock.peak
    return (int(peak.counts.max()) - peak.accidentals_per_bin) / math.sqrt(max(peak.accidentals_per_bin, 1))


def main() -> None:
    run_command(command, "pairlock-pfind")
