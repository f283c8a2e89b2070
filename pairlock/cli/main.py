"""The `pairlock` command: finds the module of a subcommand, and turns errors into exit statuses."""

import gc
import importlib
import os
import sys

import click

from pairlock.common.errors import PairlockError

INTERRUPTED = 130

# A command's module is imported only when it runs, which keeps start-up short.
COMMANDS = {
    "demo": "Watch two nodes lock and track on simulated light.",
    "init": "Write the two configs and the key of a new link.",
    "check": "Check a node's config, key and tagger.",
    "run": "Run one site's end of a live link (a node).",
    "status": "Ask a running node how it is doing.",
    "find": "Find how the clocks of two recordings relate.",
    "track": "Follow two recordings and write their pairs.",
    "report": "Write report.html into a run folder.",
    "inspect": "Say what a recording holds.",
    "convert": "Write a recording in another format, or on the other clock.",
    "scenario": "Run a scripted two-node test.",
    "simulate": "Write two simulated recordings, with the true answer.",
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        from pairlock.common.platform.console import tolerate_any_encoding

        tolerate_any_encoding()
        command: click.Command = importlib.import_module(f"pairlock.cli.{cmd_name}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="pairlock")
def pairlock() -> None:
    """Synchronize two time taggers from correlated photon pairs alone."""
    if not gc.isenabled():  # The subcommand is imported, and what that made will never be garbage.
        gc.freeze()
        gc.enable()


def run_command(command: click.Command, name: str) -> None:
    """Run a command as the whole program, with no traceback for a fault that is not a bug."""
    # numpy's BLAS threads spin on the cores that the search needs, and no matrix here is large.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        sys.exit(command.main(prog_name=name, standalone_mode=False))
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except click.Abort:
        sys.exit(INTERRUPTED)
    except PairlockError as error:
        click.echo(f"{name}: {error}", err=True)
        sys.exit(error.exit_status)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        click.echo(f"{name}: {place}{error.strerror or error}", err=True)
        sys.exit(PairlockError.exit_status)


def main() -> None:
    gc.disable()
    run_command(pairlock, "pairlock")
