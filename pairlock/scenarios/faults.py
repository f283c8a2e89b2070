"""Everything that a scenario can make go wrong, other than light and clocks."""

from typing import Literal

import attrs

from pairlock.common.schema import FieldError, within
from pairlock.common.units import PS_PER_S
from pairlock.simulation.experiment import MAX_DURATION_PS, MAX_SCRIPTED
from pairlock.sync.settings import Side

Name = Literal["alice", "bob"]
NAMES: tuple[Name, Name] = ("alice", "bob")
SIDES: dict[Name, Side] = {"alice": "a", "bob": "b"}

Lie = Literal["huge-length", "times-backwards", "nan", "index-out-of-range", "other-version"]
Conduct = Literal["wrong-key", "junk", "replay", "idle"]

MAX_STRAYS = 10_000
MAX_LATENESS_PS = 60 * PS_PER_S

_time = within(0, MAX_DURATION_PS)
_lateness = within(0, MAX_LATENESS_PS)
_interval = within(PS_PER_S // 1000, MAX_DURATION_PS)


@attrs.frozen(kw_only=True)
class ScriptedFault:
    at_ps: int = attrs.field(validator=_time)

    @property
    def until_ps(self) -> int:
        return self.at_ps + (getattr(self, "duration_ps", 0) or getattr(self, "down_for_ps", 0))

    def covers(self, t_ps: int) -> bool:
        return self.at_ps <= t_ps < self.until_ps


@attrs.frozen(kw_only=True)
class Tampering(ScriptedFault):
    """Done once, to what `sender` writes next."""

    sender: Name = "alice"


@attrs.frozen(kw_only=True)
class Cut(Tampering):
    """The connection is reset once `after_bytes` more have passed."""

    after_bytes: int = attrs.field(default=0, validator=within(0))
    down_for_ps: int = attrs.field(default=0, validator=_time)
    """New connections are refused for this long."""


@attrs.frozen(kw_only=True)
class Flip(Tampering):
    """One bit of the byte that follows `after_bytes` more is inverted."""

    after_bytes: int = attrs.field(default=0, validator=within(0))
    bit: int = attrs.field(default=0, validator=within(0, 7))


@attrs.frozen(kw_only=True)
class Replay(Tampering):
    """A frame arrives twice."""


@attrs.frozen(kw_only=True)
class Reorder(Tampering):
    """Two frames change places."""


@attrs.frozen(kw_only=True)
class Reflect(Tampering):
    """A frame also comes back to its sender."""


@attrs.frozen(kw_only=True)
class Forge(ScriptedFault):
    """A peer that holds the key tells a lie, in the next message that can carry it."""

    lie: Lie


@attrs.frozen(kw_only=True)
class Stall(ScriptedFault):
    """Nothing gets through, and nobody is told."""

    duration_ps: int | None = attrs.field(default=None, validator=_time)
    """Without one, the present connection stays silent for ever, while new ones work."""


@attrs.frozen(kw_only=True)
class Throttle(ScriptedFault):
    """A slow peer or a thin line."""

    duration_ps: int = attrs.field(validator=_time)
    bytes_per_s: float = attrs.field(validator=within(1))


@attrs.frozen(kw_only=True)
class Strays(ScriptedFault):
    """Other clients connect to the listener."""

    conduct: Conduct
    count: int = attrs.field(default=1, validator=within(1, MAX_STRAYS))
    every_ps: int = attrs.field(default=0, validator=_time)


@attrs.frozen(kw_only=True)
class Kill(ScriptedFault):
    """As by SIGKILL: nothing more is sent or written. The tagger's clock runs on."""

    node: Name
    down_for_ps: int = attrs.field(default=PS_PER_S, validator=_time)


@attrs.frozen(kw_only=True)
class Spell(ScriptedFault):
    """Something that befalls one node for a while."""

    node: Name
    duration_ps: int = attrs.field(validator=_time)


@attrs.frozen(kw_only=True)
class SourceStall(Spell):
    """The tagger hands nothing over, and then its whole backlog at once."""

    lossy: bool = False
    """The backlog is lost instead."""


@attrs.frozen(kw_only=True)
class SourceBursts(Spell):
    """The tagger hands its clicks over in lumps."""

    every_ps: int = attrs.field(validator=_interval)


@attrs.frozen(kw_only=True)
class SourceLate(ScriptedFault):
    """The tagger hands its clicks over long after they happened, as a buffering driver does."""

    node: Name
    by_ps: int = attrs.field(validator=_lateness)
    varies_by_ps: int = attrs.field(default=0, validator=_lateness)
    every_ps: int = attrs.field(default=5 * PS_PER_S, validator=_interval)
    """Once in this time, the delay swells by `varies_by_ps` and shrinks again."""
    duration_ps: int | None = attrs.field(default=None, validator=_time)
    """Without one, it stays late."""

    def covers(self, t_ps: int) -> bool:
        return self.at_ps <= t_ps and (self.duration_ps is None or t_ps < self.until_ps)


@attrs.frozen(kw_only=True)
class SourceAbsent(Spell):
    """The tagger is not there, and records nothing. Its counter runs on."""


@attrs.frozen(kw_only=True)
class SourceReset(ScriptedFault):
    """The tagger's counter starts again."""

    node: Name
    to_ps: int = attrs.field(default=0, validator=within(0, 86400 * PS_PER_S))


@attrs.frozen(kw_only=True)
class SourceEnd(ScriptedFault):
    node: Name


@attrs.frozen(kw_only=True)
class SlowConsumer(Spell):
    """The program that embeds the node does not read its pairs."""


@attrs.frozen(kw_only=True)
class FullDisk(Spell):
    """Every write to the run folder fails."""


@attrs.frozen(kw_only=True)
class RandomFaults(ScriptedFault):
    """Cuts, stalls, flipped bits and replayed, reordered and reflected frames, drawn from the seed."""

    duration_ps: int = attrs.field(validator=_time)
    every_ps: int = attrs.field(default=2 * PS_PER_S, validator=_interval)
    """The mean time between two."""
    longest_ps: int = attrs.field(default=5 * PS_PER_S, validator=_time)
    """Of a stall, or of the outage after a cut."""


@attrs.frozen(kw_only=True)
class RandomSourceFaults(RandomFaults):
    """Taggers that are late, absent or reset, drawn from the seed, and late or absent for `longest_ps`."""


@attrs.frozen(kw_only=True)
class Faults:
    cut: tuple[Cut, ...] = ()
    flip: tuple[Flip, ...] = ()
    replay: tuple[Replay, ...] = ()
    reorder: tuple[Reorder, ...] = ()
    reflect: tuple[Reflect, ...] = ()
    forge: tuple[Forge, ...] = ()
    stall: tuple[Stall, ...] = ()
    throttle: tuple[Throttle, ...] = ()
    random: tuple[RandomFaults, ...] = ()
    strays: tuple[Strays, ...] = ()
    kill: tuple[Kill, ...] = ()
    source_stall: tuple[SourceStall, ...] = ()
    source_bursts: tuple[SourceBursts, ...] = ()
    source_end: tuple[SourceEnd, ...] = ()
    slow_consumer: tuple[SlowConsumer, ...] = ()
    full_disk: tuple[FullDisk, ...] = ()
    source_late: tuple[SourceLate, ...] = ()
    source_absent: tuple[SourceAbsent, ...] = ()
    source_reset: tuple[SourceReset, ...] = ()
    random_source: tuple[RandomSourceFaults, ...] = ()

    def __attrs_post_init__(self) -> None:
        for kind, faults in self.by_kind().items():
            if len(faults) > MAX_SCRIPTED:
                raise FieldError(kind, f"may have at most {MAX_SCRIPTED} entries")

    def by_kind(self) -> dict[str, tuple[ScriptedFault, ...]]:
        return attrs.asdict(self, recurse=False)
