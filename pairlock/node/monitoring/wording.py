"""Words that the headline and the views share."""

from pairlock.node.config import SITE_NAMES
from pairlock.sync.settings import Side


def site_name(side: Side) -> str:
    return SITE_NAMES[side].title()


def elapsed(seconds: float) -> str:
    minutes, second = divmod(int(seconds), 60)
    hours, minute = divmod(minutes, 60)
    days, hour = divmod(hours, 24)
    if hours:
        return f"{days} d {hour} h" if days else f"{hour} h {minute} min"
    return f"{minute} min {second} s" if minute else f"{second} s"
