"""pairlock report"""

from pathlib import Path

import click

from pairlock.report import require_plot_extra
from pairlock.runfolder.layout import REPORT
from pairlock.runfolder.reader import RunFolder


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option(
    "--session",
    type=click.IntRange(min=0),
    metavar="N",
    help="Which session to draw, if a node was restarted.  [default: the latest that tracked]",
)
def command(folder: Path, session: int | None) -> None:
    """Write report.html, one self-contained page, into the run folder DIR. Needs the plot extra."""
    run = RunFolder(folder)
    require_plot_extra()
    from pairlock.report.page import render_page

    page = render_page(run, session)
    (folder / REPORT).write_text(page, encoding="utf-8", errors="replace")
    click.echo(folder / REPORT)
