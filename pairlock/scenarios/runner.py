"""Runs scenarios, one or many, and says how they went."""

import itertools
import math
import multiprocessing
import os
import shlex
import signal
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import attrs

from pairlock.common.errors import InputError
from pairlock.scenarios.expectations import Check, check_all
from pairlock.scenarios.faults import NAMES
from pairlock.scenarios.judge import measure
from pairlock.scenarios.loading import describe_changes, format_value, load_scenario
from pairlock.scenarios.measurements import Measurements
from pairlock.scenarios.scenario import Scenario
from pairlock.scenarios.stage import perform
from pairlock.scenarios.transcript import LogLine
from pairlock.scenarios.virtual_time import run_virtually, warn_if_order_is_free
from pairlock.simulation import Simulation

DEFAULT_SEED = 1
MAX_RUNS = 100_000

ScenarioOrFile = Scenario | str | os.PathLike[str]


@attrs.frozen(kw_only=True)
class Outcome:
    name: str
    seed: int
    changes: Mapping[str, Any]
    measurements: Measurements
    checks: tuple[Check, ...]
    log: tuple[LogLine, ...] = attrs.field(repr=False)
    """What the nodes logged and the script did, on virtual time."""
    crashes: tuple[str, ...] = attrs.field(repr=False)
    """The traceback of each node that met a bug."""
    replay: str
    """The command, or for a scenario built in Python the call, that repeats this run."""
    wall_time_s: float = attrs.field(eq=False)

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)

    @property
    def label(self) -> str:
        return ", ".join(filter(None, (self.name, f"seed {self.seed}", describe_changes(self.changes))))

    def explain(self) -> str:
        """What failed and how to see it again."""
        failures = [f"  {check}" for check in self.checks if not check.passed]
        verdict = f"{self.label}: {'passed' if self.passed else 'FAILED'}"
        return "\n".join([verdict, *failures, *self.crashes, f"  replay: {self.replay}"])

    def assert_passed(self) -> None:
        __tracebackhide__ = True  # pytest then points at the user's own line
        if not self.passed:
            raise AssertionError(self.explain())


@attrs.frozen(kw_only=True)
class Trial:
    scenario: Scenario
    file: str | None
    """The name or path that it was loaded by."""
    changes: Mapping[str, Any]
    seed: int

    def run(self, out: Path | None = None, on_progress: Callable[[float], None] | None = None) -> Outcome:
        if out is None:
            with tempfile.TemporaryDirectory(prefix="pairlock-") as scratch:
                return self.run(Path(scratch), on_progress)
        if taken := next((out / name for name in NAMES if os.path.lexists(out / name)), None):
            raise InputError(f"{taken}: exists already, and is never overwritten; choose another folder")
        started_s = time.monotonic()
        truth = Simulation(self.scenario.experiment, self.seed)
        out.mkdir(parents=True, exist_ok=True)
        performance = run_virtually(partial(perform, self.scenario, truth, out, on_progress), self.seed)
        measurements, log = measure(performance, truth, out), tuple(performance.transcript.lines)
        return Outcome(
            name=Path(self.file).stem if self.file else self.scenario.description or "scenario",
            seed=self.seed,
            changes=self.changes,
            measurements=measurements,
            checks=tuple(check_all(self.scenario.expect, measurements, log)),
            log=log,
            crashes=tuple(seen.crash for seen in performance.seen.values() if seen.crash),
            replay=self._replay(),
            wall_time_s=time.monotonic() - started_s,
        )

    def _replay(self) -> str:
        if self.file is None:
            return f"run_scenario(scenario, seed={self.seed})"
        file = f"./{self.file}" if self.file.startswith("-") else self.file
        words = ["pairlock", "scenario", file, "--seed", str(self.seed)]
        for key, value in self.changes.items():
            words += ["--set", f"{key}={format_value(value)}"]
        return shlex.join(words)


def run_scenario(
    scenario: ScenarioOrFile,
    seed: int = DEFAULT_SEED,
    *,
    changes: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
) -> Outcome:
    """Run two nodes through a scenario, on virtual time. `out` keeps their run folders."""
    (trial,) = plan([scenario], [seed], {key: [value] for key, value in (changes or {}).items()})
    return trial.run(None if out is None else Path(out))


def sweep(
    *scenarios: ScenarioOrFile,
    seeds: Iterable[int] = (DEFAULT_SEED,),
    vary: Mapping[str, Iterable[Any]] | None = None,
    jobs: int | None = None,
) -> list[Outcome]:
    """Run every combination of scenario, varied values and seed, by default in one process a core."""
    return list(run_trials(plan(scenarios, seeds, vary or {}), jobs))


def plan(
    scenarios: Sequence[ScenarioOrFile], seeds: Iterable[int], vary: Mapping[str, Iterable[Any]]
) -> list[Trial]:
    """Everything is loaded and checked here, before anything runs."""
    seeds = [int(seed) for seed in itertools.islice(seeds, MAX_RUNS + 1)]
    for key, values in vary.items():
        if isinstance(values, str):
            raise InputError(f"vary needs a list of values for {key}, such as [{values!r}]")
    choices = [list(itertools.islice(values, MAX_RUNS + 1)) for values in vary.values()]
    runs = math.prod(map(len, (scenarios, seeds, *choices)))
    if not 0 < runs <= MAX_RUNS:
        raise InputError(f"that makes {runs} runs, and there may be from 1 to {MAX_RUNS}")
    if min(seeds) < 0:
        raise InputError(f"the seed is {min(seeds)}, but must not be negative")
    warn_if_order_is_free()
    trials = []
    for given, values_chosen in itertools.product(scenarios, itertools.product(*choices)):
        changes = dict(zip(vary, values_chosen, strict=True))
        if not isinstance(given, Scenario):
            scenario, file = load_scenario(given, changes), os.fspath(given)
        elif changes:
            raise InputError("keys can be changed only in a file; change a Scenario with attrs.evolve")
        else:
            scenario, file = given, None
        trials += [Trial(scenario=scenario, file=file, changes=changes, seed=seed) for seed in seeds]
    return trials


def run_trials(trials: Sequence[Trial], jobs: int | None) -> Iterator[Outcome]:
    """Outcomes in the order of the trials."""
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs is {jobs}, but must be at least 1")
    jobs = min(jobs or os.cpu_count() or 1, len(trials))
    if jobs == 1:
        yield from map(Trial.run, trials)
        return
    # A fork would copy the locks of the host's threads in whatever state they are.
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), initializer=_stay_quiet_when_idle)
    try:
        yield from pool.map(_run_in_worker, trials)
    finally:
        pool.shutdown(cancel_futures=True)


def _stay_quiet_when_idle() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


_was_interrupted = False


def _run_in_worker(trial: Trial) -> Outcome:
    """Ctrl-C ends the run in hand, and those that were already queued for this worker."""
    global _was_interrupted
    if _was_interrupted:
        raise KeyboardInterrupt
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return trial.run()
    except KeyboardInterrupt:
        _was_interrupted = True
        raise
    finally:
        _stay_quiet_when_idle()
