"""`pairlock simulate`: a scenario's light as two recordings."""

from pathlib import Path
from typing import Any

import click

from pairlock.cli.progress import Progress
from pairlock.cli.scenario_options import seed_option, set_option
from pairlock.scenarios.export import WRITERS, export
from pairlock.scenarios.loading import load_scenario
from pairlock.scenarios.runner import DEFAULT_SEED
from pairlock.simulation import Simulation


@click.command()
@click.argument("name_or_file")
@click.option(
    "--out",
    required=True,
    metavar="DIR",
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder to write to.",
)
@seed_option
@set_option
@click.option(
    "--format",
    "file_format",
    type=click.Choice(list(WRITERS)),
    help="Of the recordings.  [default: a1, or npy if there are PPS pulses]",
)
def command(
    name_or_file: str, out: Path, seed: int | None, changes: dict[str, Any], file_format: str | None
) -> None:
    """Write a scenario's two recordings and its truth, and the range table of a satellite pass.

    Only light and clocks count here: the scenario's nodes, network and faults play no part.
    """
    experiment = load_scenario(name_or_file, changes).experiment
    simulation = Simulation(experiment, DEFAULT_SEED if seed is None else seed)
    with Progress("Simulating") as progress:
        paths = export(simulation, out, file_format, progress.update)
    for path in paths:
        click.echo(path)
