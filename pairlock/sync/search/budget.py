"""How much processor time a window may be given, in the predicted seconds of `plans`.

While a search is young, each window that is longer than any before gets a deep pass. From then on it idles:
a quick look at every second, and deeper ones the more seldom the deeper they are.
"""

import math

QUICK_LOOK_S = 0.018

DEEPEST_RANK = 256
"""The first deep passes end with this second."""
RECORDED_PACE = 4
"""Data that is already there goes by this many times faster: a longer window finds as much for less."""

_DEEP_PER_S = 0.32
_CHEAP_S = 16
_IDLE_PER_S = 0.005  # For each length of window, of which there come to be 14.
_EARLY_PER_S, _EARLY_S = 0.04, 8
_MAX_IDLE_S = 60.0
_LAST_PER_S = 4.0
_LAST_S = (1.0, 30.0)
_LAST_STEP = 4


def deep_s(seconds: float) -> float:
    """Once the passes are dear, every other one is kept short: it would gain little for what it delays."""
    is_between = seconds > _CHEAP_S and math.log2(seconds) % 2 == 1
    return _DEEP_PER_S * seconds / (8 if is_between else 1)


def quick_s(age_s: float) -> float:
    return max(QUICK_LOOK_S, _early_per_s(age_s))


def idle_s(seconds: float, age_s: float) -> float:
    return min(max(_IDLE_PER_S, _early_per_s(age_s) / 2) * seconds, _MAX_IDLE_S)


def _early_per_s(age_s: float) -> float:
    """Light often comes just after a start or a loss."""
    return _EARLY_PER_S * min(1.0, _EARLY_S / max(age_s, 1))


def last_s(seconds: float) -> list[float]:
    """Rising budgets for data that has ended. Past the last, twice the time would gain only a fifth."""
    deep_enough_s = _DEEP_PER_S * min(seconds, DEEPEST_RANK)
    budgets_s = [max(min(max(_LAST_PER_S * seconds, _LAST_S[0]), _LAST_S[1]), deep_enough_s)]
    while budgets_s[0] / _LAST_STEP > max(deep_enough_s / RECORDED_PACE / 2, QUICK_LOOK_S):
        budgets_s.insert(0, budgets_s[0] / _LAST_STEP)
    return budgets_s
