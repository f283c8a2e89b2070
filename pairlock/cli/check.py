"""pairlock check"""

from pathlib import Path

import click

from pairlock.common.units import format_duration, format_ratio
from pairlock.node.config import SITE_NAMES, NodeConfig
from pairlock.node.config.preflight import preflight, try_out
from pairlock.node.monitoring.logs import printable


@click.command()
@click.argument("config", type=click.Path(path_type=Path))
def command(config: Path) -> None:
    """Validate CONFIG, its source, its key and its run folder. Nothing is written.

    A source's command is run until its first clicks, for 3 s at most, unless a running node is using it.
    """
    checked, warnings = preflight(config)
    for warning in (*warnings, *try_out(config, checked)):
        click.echo(f"warning: {printable(warning)}", err=True)
    click.echo(printable(f"{config} is valid"))
    for label, value in _described(checked):
        click.echo(f"  {label:<7} {printable(value)}")


def _described(config: NodeConfig) -> list[tuple[str, str]]:
    link, sync, output = config.link, config.sync, config.output
    ships = link.settings.shipper == config.side
    cap = f", at most {output.max_size_bytes / 1e9:g} GB" if output.max_size_bytes else ""
    rows = [
        ("node", f"{SITE_NAMES[config.side].title()}, who {'ships timestamps' if ships else 'computes'}"),
        ("source", config.source.spec.describe() if config.source.spec else "simulated light"),
        ("link", f"listens on {link.listen}" if link.listen else f"connects to {link.connect}"),
        ("search", f"within {format_duration(sync.max_offset_ps)} and {format_ratio(sync.max_frequency)}"),
        ("output", f"{output.folder}{cap}"),
    ]
    if config.source.delays_ps:
        given = ", ".join(f"{n}: {format_duration(ps)}" for n, ps in config.source.initial_delays_ps.items())
        rows.insert(2, ("delays", given or "learned and applied by the node"))
    if sync.range or sync.two_way:
        path = f"as predicted in {sync.range}" if sync.range else "two-way"
        rows.insert(-1, ("path", f"{path}, if the other site's config says so too" if ships else path))
    if config.monitor.prometheus:
        rows.append(("metrics", f"http://{config.monitor.prometheus}/metrics"))
    return rows
