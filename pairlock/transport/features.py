"""What two nodes may agree to use beyond protocol 1. The names go over the wire."""

from collections.abc import Collection
from enum import StrEnum


class Feature(StrEnum):
    PEAKS = "peaks"
    TWO_WAY = "two-way"
    MARKERS = "markers"
    CONDITION = "condition"
    CAUSES = "causes"
    BUFFERS = "buffers"
    AGREEMENT = "agreement"
    SEARCH_LIMITS = "search-limits"


Features = frozenset[Feature]

PROTOCOL_1: Features = frozenset()
PROTOCOL_2: Features = frozenset(Feature)

_WHAT_IS_LOST = {
    Feature.PEAKS: "pairs outside the main peak, the list of peaks, and the solver's warnings",
    Feature.TWO_WAY: "two-way results on the shipper",
    Feature.MARKERS: "the shipper's PPS markers",
    Feature.CONDITION: "the state of the other site's tagger",
    Feature.CAUSES: "why the other node ended a session",
    Feature.BUFFERS: "matching unequal buffer limits",
    Feature.AGREEMENT: "comparing earlier sessions' pair lists after a kill",
    Feature.SEARCH_LIMITS: "the limits of the search on the shipper",
}


def shared_with(names: Collection[str]) -> Features:
    """Names that only a later release knows are passed over."""
    return frozenset(feature for feature in Feature if feature.value in names)


def protocol_of(features: Features) -> int:
    return 2 if features >= PROTOCOL_2 else 1


def what_is_lacking(features: Features) -> str | None:
    lacking = [f"{feature} ({lost})" for feature, lost in _WHAT_IS_LOST.items() if feature not in features]
    if not lacking:
        return None
    return (
        f"the peer speaks protocol {protocol_of(features)}, so until pairlock is upgraded there "
        f"the link runs without these features: {'; '.join(lacking)}"
    )
