"""`pairlock find`: acquire on two recordings."""

import json
from pathlib import Path

import attrs
import click

from pairlock.cli.progress import Progress
from pairlock.cli.search_options import search_options
from pairlock.cli.source_options import RECORDING, print_warnings, two_sources
from pairlock.common.errors import NoLockError
from pairlock.common.units import format_duration
from pairlock.offline.acquire import acquire
from pairlock.offline.recordings import RecordingPair
from pairlock.report import check_plot_path, plot_search
from pairlock.report.wording import format_frequency, format_offset, format_rate
from pairlock.sync.results import Result, Searched
from pairlock.sync.search.outcome import Lock, Refusal, SearchPass
from pairlock.sync.settings import Settings
from pairlock.timetags.options import ReadOptions
from pairlock.timetags.recording import open_recording

_MAX_RUNGS_PLOTTED = 1000


@click.command("find")
@click.argument("a", type=RECORDING)
@click.argument("b", type=RECORDING)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option("--plot", type=click.Path(path_type=Path), help="Draw the search into this .png, .svg or .pdf.")
@search_options
@two_sources
def command(
    a: Path,
    b: Path,
    as_json: bool,
    plot: Path | None,
    settings: Settings,
    timeout_s: float,
    options_a: ReadOptions,
    options_b: ReadOptions,
) -> None:
    """Find how the clocks of recordings A and B relate.

    A pair seen at t_a is seen at t_b = t_a + offset + frequency * (t_a - t_ref). Exits 3 without a lock.
    """
    if plot:
        check_plot_path(plot)
    recordings = open_recording(a, options_a), open_recording(b, options_b)
    pair = RecordingPair(*recordings, settings)
    if pair.note:
        click.echo(f"note: {pair.note}", err=True)
    rungs: list[SearchPass] = []
    with Progress("Searching") as progress:

        def observe(result: Result) -> None:
            if isinstance(result, Searched):
                rungs.append(rung := result.rung)
                del rungs[:-_MAX_RUNGS_PLOTTED]
                progress.update(
                    f"{rung.description}, for {format_rate(rung.weakest_pairs_per_s)}", rung.share_done
                )

        outcome = acquire(pair.settings, pair.blocks("a"), pair.blocks("b"), timeout_s, observe)
    if not outcome.locked:
        outcome = pair.advised(outcome)
    print_warnings(*recordings)
    click.echo(_as_json(outcome, pair.note) if as_json else _as_text(outcome))
    if plot:
        plot_search(outcome, rungs, plot)
    if not outcome.locked:
        raise click.exceptions.Exit(NoLockError.exit_status)


def _as_json(outcome: Lock | Refusal, note: str | None) -> str:
    fields = attrs.asdict(outcome, filter=lambda field, _: field.name != "peak")
    return json.dumps({"locked": outcome.locked} | fields | {"starts_aligned": note is not None})


def _as_text(outcome: Lock | Refusal) -> str:
    if not outcome.locked:
        return f"No lock. {outcome.reason}"
    width = format_duration(outcome.peak_sigma_ps, 2)
    rows = {
        "offset": format_offset(outcome.offset_ps, outcome.sigma_offset_ps),
        "frequency": format_frequency(outcome.frequency, outcome.sigma_frequency),
        "t_ref": f"{outcome.t_ref_ps} ps on A's clock",
        "pairs": f"{format_rate(outcome.pairs_per_s)}, in a peak of {width} RMS",
        "false alarm": f"probability at most {outcome.false_alarm_probability:.0e}",
    }
    if outcome.period_ps:
        rows["comb"] = f"the highest of teeth {format_duration(outcome.period_ps, 4)} apart"
    lines = [f"  {name:<12}{value}" for name, value in rows.items()]
    return "\n".join([f"Locked on {format_duration(outcome.data_ps, 2)} of data.", *lines])
