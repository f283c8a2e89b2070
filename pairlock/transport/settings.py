"""What a user may tell the link."""

import attrs

from pairlock.common.schema import within
from pairlock.common.units import PS_PER_S
from pairlock.sync.settings import Side

MAX_RESOLUTION_PS = 10**6


@attrs.frozen(kw_only=True)
class LinkSettings:
    shipper: Side = "a"
    """The side that sends its times; the other computes. Best the one with fewer clicks."""
    resolution_ps: int = attrs.field(default=4, validator=within(1, MAX_RESOLUTION_PS))
    """Times are rounded to this before they are sent. Doubling it saves one bit an event."""
    timeout_ps: int = attrs.field(default=5 * PS_PER_S, validator=within(PS_PER_S // 10, 600 * PS_PER_S))
    """A connection that is silent for this long is replaced."""
    rekey_ps: int = attrs.field(default=600 * PS_PER_S, validator=within(PS_PER_S, 86400 * PS_PER_S))
    """How often a connection gets fresh keys."""
