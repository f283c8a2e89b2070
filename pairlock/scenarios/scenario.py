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
from pairlock.sync.settings import Settings
from pairlock.transport.settings import LinkSettings

SCENARIO_VERSION = 1
MAX_RANDOM_FAULTS = 100_000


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
    delays_ps: Mapping[int, int] = attrs.Factory(dict)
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
        if sum(script.duration_ps / script.every_ps for script in self.faults.random) > MAX_RANDOM_FAULTS:
            raise FieldError("faults.random", f"would make more than {MAX_RANDOM_FAULTS} faults")

    @property
    def last_event_ps(self) -> int:
        """When the light and the last of the faults are over."""
        ends_ps = (fault.until_ps for faults in self.faults.by_kind().values() for fault in faults)
        return max([self.experiment.duration_ps, *ends_ps])
