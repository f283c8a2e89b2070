"""A node's configuration: what a TOML file may say, or a host may build in Python."""

import os
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Annotated, Literal

import attrs

from pairlock.common.address import Address
from pairlock.common.documents import Document, read_toml
from pairlock.common.schema import INLINE, FieldError, Parsed, within
from pairlock.common.units import PS_PER_S
from pairlock.simulation.experiment import Experiment
from pairlock.sync.settings import Settings, Side
from pairlock.timetags.options import SourceSpec
from pairlock.transport.settings import LinkSettings

__all__ = [
    "Address",
    "LinkConfig",
    "MonitorConfig",
    "NodeConfig",
    "OutputConfig",
    "SimulationConfig",
    "SourceConfig",
    "load_config",
]

CONFIG_VERSION = 1
SITE_NAMES: dict[Side, str] = {"a": "alice", "b": "bob"}
MAX_DELAY_PS = 10**9
MAX_DETECTOR = 255


WrittenAddress = Annotated[Address, Parsed(Address.parse)]


@attrs.frozen(kw_only=True)
class SimulationConfig:
    experiment: Annotated[Experiment, INLINE] = attrs.Factory(Experiment)
    seed: int = attrs.field(default=1, validator=within(0))
    """Two nodes with the same experiment and seed see the two ends of the same light."""


@attrs.frozen(kw_only=True)
class SourceConfig:
    """With neither `spec` nor `simulation`, the host program supplies the events."""

    spec: Annotated[SourceSpec | None, INLINE] = None
    simulation: SimulationConfig | None = None
    live: bool | None = None
    """Whether the newest event has only just happened. By default, files are not live and all else is."""
    delays_ps: Literal["auto"] | Mapping[int, int] = attrs.Factory(dict[int, int])
    """By detector number. Subtracted from that detector's times. With "auto" the node learns them."""

    @property
    def auto_delays(self) -> bool:
        return self.delays_ps == "auto"

    @property
    def initial_delays_ps(self) -> Mapping[int, int]:
        return {} if isinstance(self.delays_ps, str) else self.delays_ps

    def __attrs_post_init__(self) -> None:
        if self.spec and self.simulation:
            raise FieldError("simulation", "cannot be given together with path, command or tcp")
        if isinstance(self.delays_ps, str) and not self.auto_delays:
            raise FieldError("delays_ps", 'must be "auto", or a delay for each detector')
        for detector, delay_ps in self.initial_delays_ps.items():
            if not 0 <= detector <= MAX_DETECTOR or abs(delay_ps) > MAX_DELAY_PS:
                raise FieldError("delays_ps", f"must be within 1 ms, for detectors 0 to {MAX_DETECTOR}")


@attrs.frozen(kw_only=True)
class LinkConfig:
    """A host program that supplies the streams or the key leaves those fields out."""

    listen: WrittenAddress | None = None
    connect: WrittenAddress | None = None
    key: Path | None = None
    settings: Annotated[LinkSettings, INLINE] = attrs.Factory(LinkSettings)

    def __attrs_post_init__(self) -> None:
        if self.listen and self.connect:
            raise FieldError("connect", "cannot be given together with listen: one node does each")


@attrs.frozen(kw_only=True)
class OutputConfig:
    folder: Path | None = None
    """None writes nothing. A file's default is alice/ or bob/ beside it."""
    max_size_bytes: int | None = attrs.field(default=None, validator=within(10**6))
    pair_interval_ps: int = attrs.field(default=5 * PS_PER_S, validator=within(PS_PER_S, 3600 * PS_PER_S))
    """The longest that a pair waits for its file."""


@attrs.frozen(kw_only=True)
class MonitorConfig:
    prometheus: WrittenAddress | None = None
    log_format: Literal["text", "json"] = "text"
    log_level: Literal["debug", "info", "warning", "error"] = "info"


@attrs.frozen(kw_only=True)
class NodeConfig:
    side: Side = attrs.field(validator=attrs.validators.in_(tuple(SITE_NAMES)))
    source: SourceConfig = SourceConfig()
    link: LinkConfig = LinkConfig()
    sync: Settings = attrs.Factory(Settings)
    output: OutputConfig = OutputConfig()
    monitor: MonitorConfig = MonitorConfig()


def load_config(path: str | os.PathLike[str]) -> NodeConfig:
    """Read a config file. The files that it names are not opened: `preflight` does that."""
    return config_from(read_toml(Path(path)))


def config_from(document: Document) -> NodeConfig:
    config = document.build(NodeConfig, version=CONFIG_VERSION)
    beside = document.path.parent
    output = attrs.evolve(config.output, folder=config.output.folder or beside / SITE_NAMES[config.side])
    return attrs.evolve(config, output=output, source=_with_program_found(config.source, beside))


def _with_program_found(source: SourceConfig, beside: Path) -> SourceConfig:
    """A program given by a relative path is looked for beside the config, like every other path."""
    if not (source.spec and source.spec.command):
        return source
    program, *arguments = source.spec.command
    if PurePath(program).name == program:
        return source
    command = (str((beside / program).absolute()), *arguments)
    return attrs.evolve(source, spec=attrs.evolve(source.spec, command=command))
