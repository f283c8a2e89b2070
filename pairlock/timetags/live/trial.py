"""A short run of a source's command, to see whether it works."""

import trio

from pairlock.common.errors import InputError
from pairlock.timetags.live.source import open_source
from pairlock.timetags.model.reports import TaggerAbsent
from pairlock.timetags.options import SourceSpec

TRIAL_S = 3.0


def try_command(spec: SourceSpec, timeout_s: float = TRIAL_S) -> list[str]:
    """Run it until its first clicks, and return the warnings. A command that fails is an error."""
    return trio.run(_try, spec, timeout_s) if spec.command else []


async def _try(spec: SourceSpec, timeout_s: float) -> list[str]:
    async with open_source(spec) as source:
        with trio.move_on_after(timeout_s):
            async for item in source.with_reports():
                if isinstance(item, TaggerAbsent):
                    raise InputError(f"{source.name}: {item.cause}; a node would keep starting it again")
                return source.take_warnings()
        return [*source.take_warnings(), f"{source.name}: it runs, but gave no clicks within {timeout_s:g} s"]
