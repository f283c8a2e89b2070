"""`pairlock-costream`: takes the command line of qcrypto's costream, and makes its raw key."""

import re
import signal
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from pairlock.cli.main import run_command
from pairlock.common.units import PS_PER_UNIT
from pairlock.qcrypto.flags import PATH, Command, epoch_with_prefix, ignoring, timeout_option
from pairlock.qcrypto.key_files import MAX_INDEX_BITS, MIN_INDEX_BITS
from pairlock.qcrypto.key_run import DEFAULT_PATIENCE_S, KeyRun, KeyRunOptions
from pairlock.qcrypto.notices import GENERAL_LOG_LINES
from pairlock.qcrypto.outputs import OutputOptions
from pairlock.qcrypto.sifting import PROTOCOLS
from pairlock.timetags.formats.epochs import TICK_PS

NAME = "pairlock-costream"

_MAX_HINT_TICKS = 9 * PS_PER_UNIT["h"] // TICK_PS  # Within half a lap of the epochs' local numbers.
_MAX_HALF_WINDOW_TICKS = 40_000

_UNSUPPORTED = {
    "-i": "A's epochs as one stream; give their folder with -d",
    "-I": "B's epochs as one stream; give their folder with -D",
    "-o": "the raw key as one stream; give a folder with -f",
    "-O": "the answers as one stream; give a folder with -F",
    "-b": "Bell-test output",
    "-B": "Bell-test output",
    "-H": "histogram files",
    "-S": "detector skews; give them to readevents with -D",
}


class _ServerCommand(click.Command):
    """QKDServer passes each option of its config as one argument, such as `-k -K`, even if it is empty."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        words = [word for arg in args for word in (arg.split() if re.match(r"-[a-zA-Z]\s", arg) else [arg])]
        return super().parse_args(ctx, [word for word in words if word])


def _refusing(command: Command) -> Command:
    def refuse(flag: str) -> Callable[[click.Context, click.Parameter, Any], None]:
        def callback(_: click.Context, __: click.Parameter, value: str | None) -> None:
            if value is not None and (flag, value) != ("-S", "0,0,0,0"):
                raise click.UsageError(f"{flag} is not supported: {_UNSUPPORTED[flag]}")

        return callback

    for number, flag in enumerate(_UNSUPPORTED):
        options: dict[str, Any] = {"hidden": True, "expose_value": False, "is_eager": True}
        command = click.option(flag, f"refused_{number}", callback=refuse(flag), **options)(command)
    return command


def _ticks(text: str) -> int:
    if not abs(ticks := float(text)) <= _MAX_HINT_TICKS:
        raise click.BadParameter(f"{text} ticks of 125 ps is not within 9 hours")
    return round(ticks)


def _protocol(text: str) -> int:
    if int(text) not in PROTOCOLS:
        raise click.BadParameter(f"protocol {text} is not supported, only 0 (service) and 1 (BB84 and BBM92)")
    return int(text)


def _folder_option(flag: str, name: str, meaning: str) -> Callable[[Command], Command]:
    return click.option(flag, name, type=PATH, required=True, metavar="DIR", help=meaning)


def _log_option(flag: str, name: str, what: str) -> Callable[[Command], Command]:
    return click.option(flag, name, type=PATH, metavar="FILE", help=f"Gets the name of each {what}.")


@click.command(cls=_ServerCommand)
@_folder_option("-d", "t2_folder", "A's T2 epochs.")
@_folder_option("-D", "t1_folder", "B's T1 epochs.")
@_folder_option("-f", "key_folder", "Gets B's raw key, as T3 files.")
@_folder_option("-F", "answer_folder", "Gets the answers for A's splicer, as T4 files.")
@click.option(
    "-e", "first_epoch", type=epoch_with_prefix, default="0", metavar="EPOCH", help="The first; hex needs 0x."
)
@click.option("-q", "epochs", type=click.IntRange(0), default=0, metavar="N", help="Stop after N epochs.")
@click.option(
    "-t",
    "hint_ticks",
    type=_ticks,
    required=True,
    metavar="TICKS",
    help="t_A - t_B in ticks of 125 ps, to within 500 ms.",
)
@click.option("-p", "protocol", type=_protocol, default="1", metavar="0|1", help="Service, or key (default).")
@click.option(
    "-w",
    "half_window_ticks",
    type=click.IntRange(1, _MAX_HALF_WINDOW_TICKS),
    default=8,
    metavar="TICKS",
    show_default=True,
    help="Half the coincidence window.",
)
@click.option("-k", "deletes_t2", is_flag=True, help="Delete each T2 epoch once its results are on disk.")
@click.option("-K", "deletes_t1", is_flag=True, help="Delete each T1 epoch likewise.")
@click.option(
    "-T",
    "files_without_pairs",
    type=click.IntRange(0, 2),
    default=1,
    metavar="N",
    help="For an epoch without pairs, write 0: nothing; 1: the answer (default); 2: both files.",
)
@click.option(
    "-r",
    "index_bits",
    type=click.IntRange(MIN_INDEX_BITS, MAX_INDEX_BITS),
    default=8,
    metavar="BITS",
    help="The width of an answer's entries.",
)
@click.option(
    "-R", "adaptation", type=click.IntRange(0), default=0, metavar="N", help="If not 0, that width adapts."
)
@_log_option("-l", "t1_log", "T1 epoch used")
@_log_option("-L", "t2_log", "T2 epoch used")
@_log_option("-m", "key_log", "raw key file")
@_log_option("-M", "answer_log", "answer")
@click.option(
    "-n",
    "general_log",
    type=PATH,
    default="-",
    metavar="FILE",
    help="The general log, if not standard output.",
)
@click.option(
    "-V",
    "verbosity",
    type=click.IntRange(max=len(GENERAL_LOG_LINES) - 1),
    default=0,
    metavar="N",
    help="The form of the general log, as in costream.",
)
@timeout_option(DEFAULT_PATIENCE_S, "Give up when a side has sent nothing for this long.")
@ignoring(values=["-u", "-Q", "-a", "-G", "-h"])
@_refusing
def command(
    t2_folder: Path,
    t1_folder: Path,
    first_epoch: int,
    epochs: int,
    hint_ticks: int,
    protocol: int,
    half_window_ticks: int,
    adaptation: int,
    timeout_s: float,
    **output: Any,
) -> None:
    """A stand-in for costream that follows clocks up to 250 ppm apart.

    It pairs A's and B's epochs as they appear, and sifts the pairs into raw key. costream's flags for its
    servo and for flushing (-u, -Q, -a, -G, -h) are accepted and ignored.
    """
    options = KeyRunOptions(
        t2_folder=t2_folder,
        t1_folder=t1_folder,
        first_epoch=first_epoch,
        epochs=epochs or None,
        hint_ps=-hint_ticks * TICK_PS,
        protocol=protocol,
        window_ps=2 * half_window_ticks * TICK_PS,
        patience_s=timeout_s,
        output=OutputOptions(adapts_index_bits=adaptation > 0, **output),
    )
    stopped = threading.Event()
    # The server stops it with SIGTERM, which must not fall between a file and its announcement.
    usual = signal.signal(signal.SIGTERM, lambda *_: stopped.set())
    try:
        KeyRun(options, lambda line: click.echo(f"{NAME}: {line}", err=True)).run(stopped.is_set)
    finally:
        signal.signal(signal.SIGTERM, usual)


def main() -> None:
    run_command(command, NAME)
