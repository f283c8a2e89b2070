"""`pairlock scenario`: scripted two-node tests."""

import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import attrs
import click

from pairlock.cli.progress import Progress
from pairlock.cli.scenario_options import seed_option, set_option, split_assignments
from pairlock.common.documents import read_toml
from pairlock.common.errors import InputError
from pairlock.scenarios import reports
from pairlock.scenarios.loading import bundled_scenarios, load_scenario, parse_value, scenario_path
from pairlock.scenarios.runner import DEFAULT_SEED, MAX_RUNS, Outcome, Trial, plan, run_trials

EXPECTATION_FAILED = 1


def _parse_seeds(_context: click.Context, _option: click.Parameter, text: str | None) -> list[int]:
    seeds: list[int] = []
    for part in text.split(",") if text is not None else ():
        match = re.fullmatch(r"\s*(\d{1,18})\s*(?:-\s*(\d{1,18})\s*)?", part, re.ASCII)
        if not match or not (span := range(int(match[1]), int(match[2] or match[1]) + 1)):
            raise click.BadParameter(f"{part[:40]!r} is not a seed or a rising range; write it like 1-20,42")
        if len(seeds) + len(span) > MAX_RUNS:
            raise click.BadParameter(f"there may be at most {MAX_RUNS} seeds")
        seeds += span
    return seeds


def _parse_sweeps(_context: click.Context, _option: click.Parameter, given: Iterable[str]) -> dict[str, Any]:
    sweeps = {}
    for key, text in split_assignments(given).items():
        as_toml = parse_value(f"[{text}]")
        sweeps[key] = as_toml if isinstance(as_toml, list) else list(map(parse_value, text.split(",")))
    return sweeps


@click.command()
@click.argument("names", nargs=-1, metavar="NAME_OR_FILE...")
@click.option("--list", "wants_list", is_flag=True, help="List the bundled scenarios.")
@click.option("--show", is_flag=True, help="Print the scenario's file, to start your own from.")
@click.option("--all", "wants_all", is_flag=True, help="Run every bundled scenario.")
@seed_option
@click.option("--seeds", metavar="LIST", callback=_parse_seeds, help="Run once for each, as in 1-20,42.")
@set_option
@click.option(
    "--sweep",
    "sweeps",
    multiple=True,
    metavar="KEY=A,B,...",
    callback=_parse_sweeps,
    help="Run once for each value. Several make a grid.",
)
@click.option(
    "--jobs", type=click.IntRange(1, 1024), metavar="N", help="Runs at once.  [default: one a core]"
)
@click.option("--json", "wants_json", is_flag=True, help="Print JSON instead of a table.")
@click.option(
    "--junit", metavar="FILE", type=click.Path(dir_okay=False, path_type=Path), help="Also write JUnit XML."
)
@click.option(
    "--out",
    metavar="DIR",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep a single run's two folders.",
)
@click.option("--log", "wants_log", is_flag=True, help="Print what the nodes logged, on virtual time.")
def command(
    names: tuple[str, ...],
    wants_list: bool,
    show: bool,
    wants_all: bool,
    seed: int | None,
    seeds: list[int],
    changes: dict[str, Any],
    sweeps: dict[str, list[Any]],
    jobs: int | None,
    wants_json: bool,
    junit: Path | None,
    out: Path | None,
    wants_log: bool,
) -> int:
    """Run two whole nodes on scripted light and a scripted link, and check them against the truth.

    Exits with 1 if an expectation fails.
    """
    if wants_list:
        click.echo(reports.align([[name, load_scenario(name).description] for name in bundled_scenarios()]))
        return 0
    names += tuple(bundled_scenarios()) if wants_all else ()
    if not names:
        raise click.UsageError("name a scenario or a file; --list shows the bundled ones")
    if show:
        for name in names:
            click.echo(reports.printable(read_toml(scenario_path(name)).text), nl=False)
        return 0
    if seeds and seed is not None:
        raise click.UsageError("give --seed or --seeds, not both")
    if both := changes.keys() & sweeps.keys():
        raise click.UsageError(f"{both.pop()} is given to both --set and --sweep")
    vary = {key: [value] for key, value in changes.items()} | sweeps
    with warnings.catch_warnings(record=True, action="always", category=RuntimeWarning) as caught:
        trials = plan(names, seeds or [DEFAULT_SEED if seed is None else seed], vary)
    for warning in caught:
        click.echo(f"Warning: {warning.message}", err=True)
    if out and len(trials) > 1:
        raise click.UsageError("--out keeps a single run; replay the one that you want to look at")
    if junit:
        _check_junit_path(junit)

    outcomes = _run(trials, jobs, out, wants_log)
    click.echo(reports.as_json(outcomes) if wants_json else _as_text(outcomes))
    if junit:
        junit.write_text(reports.as_junit(outcomes), encoding="utf-8")
    return 0 if all(outcome.passed for outcome in outcomes) else EXPECTATION_FAILED


def _check_junit_path(path: Path) -> None:
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}")
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as file:
            if b"<testsuite" not in file.read(1000):
                raise InputError(f"{path}: holds something other than a JUnit report, so it is not replaced")


def _run(trials: Sequence[Trial], jobs: int | None, out: Path | None, wants_log: bool) -> list[Outcome]:
    outcomes: list[Outcome] = []
    with Progress("Running") as progress:
        if len(trials) == 1:
            runs: Iterable[Outcome] = [
                trials[0].run(out, lambda share: progress.update("virtual time", share))
            ]
        else:
            runs = run_trials(trials, jobs)
        for outcome in runs:
            for line in (outcome.label, *outcome.log) if wants_log else ():
                progress.line(reports.printable(str(line)))
            # Only a failure's log is reported later, and a long sweep must not fill the memory.
            outcomes.append(attrs.evolve(outcome, log=()) if outcome.passed else outcome)
            failed = sum(not each.passed for each in outcomes)
            progress.update(
                f"{len(outcomes)} of {len(trials)} done, {failed} failed", len(outcomes) / len(trials)
            )
    return outcomes


def _as_text(outcomes: Sequence[Outcome]) -> str:
    failures = [reports.printable(outcome.explain()) for outcome in outcomes if not outcome.passed]
    if len(outcomes) == 1:
        verdict = failures or [reports.printable(f"{outcomes[0].label}: passed")]
        return "\n\n".join([reports.checks_table(outcomes[0]), *verdict])
    total = f"{len(outcomes) - len(failures)} of {len(outcomes)} runs passed"
    return "\n\n".join([reports.runs_table(outcomes), *failures, total])
