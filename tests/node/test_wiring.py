import gc
import logging
from collections import deque
from enum import Enum
from itertools import combinations
from types import MethodType

import attrs
import numpy as np
import trio

from pairlock.actors.clock_model_holder import ClockModelHolder
from pairlock.actors.detector_reader.actor import DetectorReader
from pairlock.actors.mail import Reporter
from pairlock.actors.peer_link import PeerLink
from pairlock.actors.recorder import Recorder
from pairlock.actors.synchronizer.actor import SynchronizerActor
from pairlock.node.report_desk import ReportDesk
from tests.support.nodes import config, light, two_nodes

ACTORS = (DetectorReader, PeerLink, SynchronizerActor, ClockModelHolder, Recorder, ReportDesk)


def changeable_parts(actor):
    """Every container and every unfrozen object of ours that it can reach, other than through a channel."""
    found, visited, pending = {}, set(), [actor]
    while pending:
        if id(thing := pending.pop()) in visited or isinstance(
            thing, Reporter | Enum | int | type | logging.Logger
        ):
            continue
        visited.add(id(thing))
        is_ours = type(thing).__module__.startswith("pairlock") and not isinstance(thing, tuple)
        if is_ours and attrs.has(type(thing)) and type(thing).__setattr__ is not object.__setattr__:
            continue
        if is_ours or isinstance(thing, list | dict | set | deque | np.ndarray):
            found[id(thing)] = thing
        if isinstance(thing, MethodType):
            pending += [thing.__self__] if type(thing.__self__).__module__.startswith("pairlock") else []
        elif is_ours or isinstance(thing, list | dict | set | deque | tuple):
            pending += gc.get_referents(thing)
    return found


async def test_no_two_running_actors_can_reach_the_same_changeable_object(autojump_clock, tmp_path):
    gc.collect()
    earlier = {id(thing): thing for thing in gc.get_objects() if isinstance(thing, ACTORS)}
    configs = {side: {"config": config(side, folder=tmp_path / side)} for side in "ab"}
    async with two_nodes(light(4), **configs) as (alice, _):
        await trio.sleep(3)
        assert alice.pairs()
        actors = [
            thing for thing in gc.get_objects() if isinstance(thing, ACTORS) and id(thing) not in earlier
        ]
        parts = [changeable_parts(actor) for actor in actors]
        shared = [
            one[key]
            for one, other in combinations(parts, 2)
            for key in one.keys() & other.keys()
            if getattr(one[key], "size", 1)
        ]
        assert len(actors) == 2 * len(ACTORS)
        assert shared == []
