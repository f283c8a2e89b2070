"""`pairlock-fpfind`: takes fpfind's command line, and answers in its signs and units."""

import enum
from pathlib import Path

import click

from pairlock.cli.main import run_command
from pairlock.common.units import PS_PER_S, PS_PER_UNIT, format_ratio
from pairlock.offline.acquire import DEFAULT_TIMEOUT_S
from pairlock.qcrypto.finder import FinderOptions, FoundOffset, lock_on_epochs, lock_on_files
from pairlock.qcrypto.flags import PATH, hex_epoch, ignoring, number_up_to, timeout_option
from pairlock.sync.settings import Settings
from pairlock.timetags.formats.epochs import TICK_PS
from pairlock.timetags.options import ReadOptions

FREQCD_STEP = 2**-34
FREQCD_LIMIT = 2**21 * FREQCD_STEP


class Output(enum.IntFlag):
    INVERT = 1
    FREQUENCY_IN_STEPS = 2
    OMIT_TIME = 4
    TIME_IN_TICKS = 8
    ADD_EPOCH = 16


_SERVER_OUTPUT = Output.INVERT | Output.TIME_IN_TICKS


def _inputs_in_mask(text: str) -> tuple[int, ...]:
    if not 1 <= (mask := int(text, 0)) <= 15:
        raise click.BadParameter(f"{text} is not a mask of inputs, from 1 to 15")
    return tuple(bit + 1 for bit in range(4) if mask >> bit & 1)


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.option("-d", "--sendfiles", type=PATH, help="Folder of A's T2 epochs.")
@click.option("-D", "--t1files", type=PATH, help="Folder of B's T1 epochs.")
@click.option("-e", "--first-epoch", type=hex_epoch, metavar="HEX", help="Use no epoch before this.")
@click.option(
    "-z", "--skip-epochs", type=click.IntRange(0), default=0, metavar="N", help="Skip this many epochs."
)
@click.option("-t", "--reference", type=PATH, help="A's recording, in place of -d.")
@click.option("-T", "--target", type=PATH, help="B's recording, in place of -D.")
@click.option("-X", "--legacy", is_flag=True, help="The recordings are a1 with the high word first.")
@click.option(
    "-Z", "--skip-duration", type=number_up_to(10**6), default=0.0, metavar="SECONDS", help="Skip this long."
)
@click.option("-m", "--reference-pattern", type=_inputs_in_mask, metavar="MASK", help="A's inputs to use.")
@click.option("-M", "--target-pattern", type=_inputs_in_mask, metavar="MASK", help="B's inputs to use.")
@click.option("--max-dt", type=number_up_to(1e11), default=0.0, metavar="NS", help="Search offsets this far.")
@click.option(
    "--max-df", type=number_up_to(1), default=0.0, metavar="RATIO", help="Search frequencies this far."
)
@click.option(
    "-V",
    "--output",
    type=click.IntRange(0, 31),
    default=0,
    help="Sum of 1: invert; 2: frequency in 2^-34; 4: no time; 8: time in 125 ps; 16: add the epoch.",
)
@timeout_option(DEFAULT_TIMEOUT_S, "Give up after this long.")
@click.option("--precomp-stop", hidden=True)
@ignoring(
    values=[
        *("-k --num-wraps", "-q --buffer-order", "-R --initial-res", "-r --final-res", "-s --separation"),
        *("-S --peak-threshold", "-Q --convergence-order", "--convergence-rate", "--freq-threshold"),
        *("--df --precomp-start", "--precomp-step", "--dt", "-L --logging"),
    ],
    switches=[
        *(
            "-P --precomp-enable",
            "--precomp-ordered",
            "--precomp-fullscan",
            "--disable-doubling",
            "-f --quick",
        ),
        *(
            "--force-comp",
            "--disable-comp",
            "--dt-use-bins",
            "-v --verbosity",
            "-p --quiet",
            "-I --interruptible",
        ),
    ],
)
def command(
    sendfiles: Path | None,
    t1files: Path | None,
    first_epoch: int | None,
    skip_epochs: int,
    reference: Path | None,
    target: Path | None,
    legacy: bool,
    skip_duration: float,
    reference_pattern: tuple[int, ...] | None,
    target_pattern: tuple[int, ...] | None,
    max_dt: float,
    max_df: float,
    output: int,
    timeout_s: float,
    precomp_stop: str | None,
) -> None:
    """A stand-in for fpfind. Prints df, a tab, and dt in ns, such that t_B = t_A (1 + df) + dt.

    Both times count from the later of the two first events. fpfind's tuning flags are accepted and ignored.
    """
    format = "a1-legacy" if legacy and reference else None
    usual = Settings()
    search = FinderOptions(
        options_a=ReadOptions(format=format, channels=reference_pattern),
        options_b=ReadOptions(format=format, channels=target_pattern),
        limits=Settings(
            max_offset_ps=max(usual.max_offset_ps, round(max_dt * PS_PER_UNIT["ns"])),
            max_frequency=max(usual.max_frequency, max_df),
        ),
        skip_ps=round(skip_duration * PS_PER_S) if reference else 0,
        timeout_s=timeout_s,
    )
    if reference and target and not (sendfiles or t1files):
        answer = lock_on_files(reference, target, search)
    elif sendfiles and t1files and not (reference or target):
        answer = lock_on_epochs(sendfiles, t1files, first_epoch, skip_epochs, search)
    else:
        raise click.UsageError("give either two epoch folders with -d and -D, or two files with -t and -T")
    frequency = answer.lock.frequency
    if max(abs(frequency), abs(frequency / (1 + frequency))) >= FREQCD_LIMIT - FREQCD_STEP:
        apart, limit = format_ratio(abs(frequency)), format_ratio(FREQCD_LIMIT)
        warning = f"warning: the clocks are {apart} apart, and freqcd corrects at most {limit}"
        if sendfiles and output == _SERVER_OUTPUT and precomp_stop is not None:
            # Any other value is added to the server's correction so far, and past the limit that kills it.
            frequency = 0.0
            warning += (
                ", so QKDServer is told 0. pairlock-costream follows such clocks; qcrypto's costream cannot"
            )
        click.echo(warning, err=True)
    click.echo("\t".join(_fields(answer, frequency, Output(output))))


def _fields(answer: FoundOffset, frequency: float, output: Output) -> list[str]:
    frequency, offset_ps = float(frequency), float(answer.offset_ps)
    if Output.INVERT in output:
        frequency, offset_ps = 0.0 - frequency / (1 + frequency), -offset_ps / (1 + frequency)
    fields = [str(round(frequency / FREQCD_STEP) if Output.FREQUENCY_IN_STEPS in output else frequency)]
    if Output.OMIT_TIME not in output:
        fields.append(
            str(round(offset_ps / (TICK_PS if Output.TIME_IN_TICKS in output else PS_PER_UNIT["ns"])))
        )
    if Output.ADD_EPOCH in output and answer.first_epoch is not None:
        fields.append(f"{answer.first_epoch:08x}")
    return fields


def main() -> None:
    run_command(command, "pairlock-fpfind")
