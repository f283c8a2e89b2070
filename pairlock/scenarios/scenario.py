"""A scenario: an experiment, two nodes, the network between them, what goes wrong, and what must hold."""

from collections.abc import Mapping
from typing import Annotated, Literal

import attrs

from pairlock.common.schema import INLINE, FieldError, within
from pairlock.common.units import PS_PER_S, format_duration
from pairlock.node.config import SourceConfig
from pairlock.scenarios.expectations import Expectations
from pairlock.scenarios.faults import NAMES, Faults, Name
from pairlock.simulation import Experiment
from pairlock.simulation.experiment import MAX_SCRIPTED
from pairlock.sync.settings import Settings
from pairlock.transport.settings import LinkSettings

SCENARIO_VERSION = 1
MAX_RANDOM_FAULTS = 100_000
MAX_PASS_PS = 10 * 86400 * PS_PER_S


@attrs.frozen(kw_only=True)
class Network:
    """The classical link."""

    delay_ps: int = attrs.field(default=PS_PER_S // 1000, validator=within(0, 60 * PS_PER_S))
    """One way."""
    jitter_ps: int = attrs.field(default=0, validator=within(0, 60 * PS_PER_S))
    """The mean of an exponentially distributed extra delay. Nothing overtakes."""
    window_bytes: int = attrs.field(default=2**20, validator=within(1, 2**30))
    """A sender waits while this much is unread."""


@attrs.frozen(kw_only=True)
class NodeScript:
    start_at_ps: int = attrs.field(default=0, validator=within(0))
    source: Literal["live", "file"] = "live"
    """A file is read from its start, as fast as the node takes it."""
    delays_ps: Mapping[int, int] | Literal["auto"] = attrs.Factory(dict)
    """The detector delays in this node's config."""

    def __attrs_post_init__(self) -> None:
        SourceConfig(delays_ps=self.delays_ps)


@attrs.frozen(kw_only=True)
class Nodes:
    alice: NodeScript = NodeScript()
    bob: NodeScript = NodeScript()
    listener: Name = "bob"
    different_keys: bool = False
    same_side: bool = False
    """Both configs say that they are Alice."""
    block_ps: int = attrs.field(default=PS_PER_S // 10, validator=within(PS_PER_S // 10_000, 10 * PS_PER_S))
    """How often a tagger hands over its clicks."""
    work_takes_ps: int = attrs.field(default=0, validator=within(0, 3600 * PS_PER_S))
    """The virtual time that each heavy job takes, such as one piece of a search."""
    range_table: bool = False
    """Both nodes are given the simulation's prediction of the satellite passes, with a row a second."""

    def script(self, name: Name) -> NodeScript:
        return self.alice if name == "alice" else self.bob


@attrs.frozen(kw_only=True)
class Scenario:
    description: str = ""
    experiment: Annotated[Experiment, INLINE] = attrs.Factory(Experiment)
    network: Network = Network()
    nodes: Nodes = Nodes()
    sync: Settings = attrs.Factory(Settings)
    link: LinkSettings = attrs.Factory(LinkSettings)
    faults: Faults = attrs.Factory(Faults)
    expect: Expectations = attrs.Factory(Expectations)

    def __attrs_post_init__(self) -> None:
        # A fault that never strikes would let a scenario pass for the wrong reason.
        end_ps = self.experiment.duration_ps
        instants = {f"nodes.{name}.start_at": self.nodes.script(name).start_at_ps for name in NAMES}
        for kind, faults in self.faults.by_kind().items():
            instants[f"faults.{kind}"] = max((fault.at_ps for fault in faults), default=0)
        for key, at_ps in instants.items():
            if at_ps >= end_ps:
                cause = f"is at {format_duration(at_ps)}, but the scenario ends at {format_duration(end_ps)}"
                raise FieldError(key, cause)
        for kind, scripts, most in (
            ("random", self.faults.random, MAX_RANDOM_FAULTS),
            ("random_source", self.faults.random_source, MAX_SCRIPTED),
        ):
            if sum(script.duration_ps / script.every_ps for script in scripts) > most:
                raise FieldError(f"faults.{kind}", f"would make more than {most} faults")
        if self.nodes.range_table:
            self._check_range_table()

    def _check_range_table(self) -> None:
        experiment = self.experiment
        if not (experiment.alice.satellite or experiment.bob.satellite):
            raise FieldError("nodes.range_table", "needs a satellite at one site or both")
        if self.sync.range is not None:
            raise FieldError("nodes.range_table", "cannot be given together with sync.range")
        if experiment.duration_ps > MAX_PASS_PS:
            raise FieldError("nodes.range_table", f"is for at most {format_duration(MAX_PASS_PS)}")

    @property
    def last_event_ps(self) -> int:
        """When the light and the last of the faults are over."""
        ends_ps = (fault.until_ps for faults in self.faults.by_kind().values() for fault in faults)
        delays_ps = [late.by_ps + late.varies_by_ps for late in self.faults.source_late]
        delays_ps += [script.longest_ps for script in self.faults.random_source]
        return max([self.experiment.duration_ps + max(delays_ps, default=0), *ends_ps])
