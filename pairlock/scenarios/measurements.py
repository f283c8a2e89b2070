"""What a run of a scenario is judged by. None means that there was nothing to measure."""

from typing import Literal

import attrs

Ending = Literal["finished", "no-lock", "link-error", "input-error", "waiting", "killed", "crashed"]
"""How a node ended. "waiting" is a node that was still running long after the light was over."""


@attrs.frozen(kw_only=True)
class Measurements:
    lock_time_ps: int | None
    """From the start of the scenario until both nodes first tracked."""
    locks: int
    holdovers: int
    holdover_ps: int
    """The longest that a node was out of `track` between two locks."""
    lock_offset_error_ps: int | None
    lock_frequency_error: float | None
    """Of the worst lock, as the search confirmed it."""
    clock_error_ps: float | None
    """RMS over the rows of clock.csv in `track`, each against the nearest true peak."""
    peak_clock_error_ps: int | None
    frequency_error: float | None
    """RMS over the same rows."""
    error_over_sigma: float | None
    """RMS of each row's error over its stated sigma. An honest sigma gives 1."""
    alice_delay_error_ps: int | None
    bob_delay_error_ps: int | None
    """Of the worst learned detector delay, relative to detector 1."""
    pairs: int
    pair_share: float | None
    """Of the experiment's true pairs, the share that was delivered."""
    false_pair_share: float | None
    """Of the delivered pairs, the share that are not true ones."""
    missed_in_a_row: int
    """The longest run of true pairs that were not delivered: large if any block of data was lost."""
    doubled_pairs: int
    unmatched_pairs: int
    """Pairs that the two folders do not have in the same place. A session that was cut short may end sooner
    on one side, but not within what the folders mark as agreed."""
    reconnects: int
    notice_time_ps: int | None
    """The longest from damage to a connection until both nodes had given it up."""
    dropped: int
    """The sum of the counts of dropped things in both summaries."""
    log_lines: int
    alice_ends: Ending
    bob_ends: Ending
    sessions: int = 1
    agreed_share: float | None = None
    """Of the pairs that both folders hold, the share that both mark as agreed."""
    peaks: int | None = None
    """How many the nodes listed last."""
    wrong_peak_share: float | None = None
    """Of the true pairs that were delivered, the share with another peak's `peak_ps`."""
    clock_offset_error_ps: float | None = None
    path_delay_error_ps: float | None = None
    """RMS over the two-way columns of clock.csv."""
    offset_hops: int = 0
    """How often the offset moved from one peak to another, beyond once for each new lock."""
