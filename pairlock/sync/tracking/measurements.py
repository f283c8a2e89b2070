"""What the candidates of a stretch say about the offset, cell by cell."""

from collections.abc import Iterator

import attrs

from pairlock.common.arrays import Floats, Ints


@attrs.frozen(kw_only=True, eq=False)
class CellOffsets:
    times_ps: Ints
    """The cells' centres, evenly spaced in the order of travel."""
    base_ps: int
    offsets_ps: Floats
    """Counted from base_ps."""
    weights: Floats
    """Inverse variances."""
    evidence_nats: Floats
    """The log of how much likelier a cell's candidates are at that offset than as accidentals."""

    def rows(self) -> Iterator[tuple[float, float, float]]:
        return zip(self.offsets_ps.tolist(), self.weights.tolist(), self.evidence_nats.tolist(), strict=True)
