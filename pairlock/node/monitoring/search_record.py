"""What the search has ruled out, as far as that still says something about the light."""

import math
from collections.abc import Sequence

from pairlock.common.units import PS_PER_S
from pairlock.sync.search.outcome import SearchPass

OTHER_LIGHT = 2.0
"""Singles that change by this factor make what earlier passes ruled out a thing of the past."""
_COUNTING_NOISE_PER_S = 30.0


class SearchRecord:
    def __init__(self) -> None:
        self.latest: SearchPass | None = None
        self.deepest: SearchPass | None = None
        self.deepest_ended_s = 0.0
        self.has_failed = False
        """A pass has come to its end."""
        self._singles_per_s: dict[int, float] = {}
        self._light_changed_s = self._pass_began_s = -math.inf

    def see_light(self, singles_per_s: Sequence[float | None], now_s: float) -> None:
        for site, rate in enumerate(singles_per_s):
            if rate is not None:
                lower, higher = sorted((rate, self._singles_per_s.setdefault(site, rate)))
                if higher > OTHER_LIGHT * lower + _COUNTING_NOISE_PER_S:
                    self._singles_per_s[site], self._light_changed_s, self.deepest = rate, now_s, None

    def add(self, search: SearchPass, now_s: float) -> None:
        self.latest = search
        if search.share_done < 1:
            return
        # A pass on data from before the beam was opened would claim to have ruled out far too much.
        is_on_this_light = self._pass_began_s - search.data_ps / PS_PER_S >= self._light_changed_s
        self.has_failed, self._pass_began_s = True, now_s
        if is_on_this_light and search.weakest_pairs_per_s <= (self.deepest or search).weakest_pairs_per_s:
            self.deepest, self.deepest_ended_s = search, now_s
