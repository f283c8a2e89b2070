"""A Synchronizer in an ordinary loop, with its heavy work in a thread and a warm start from a file."""

import json
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from pairlock import ClockModel, Pairs, StateChanged, Synchronizer, Work
from pairlock.simulation import Experiment, Simulation
from pairlock.timetags.block import EventBlock

SAVED = Path("clock-model.json")
LIGHT = Simulation(Experiment.simple(2.0, offset_ps=-77 * 10**9, frequency=30e-6, wander=1e-9), seed=1)


def read_taggers() -> Iterator[tuple[EventBlock, EventBlock]]:
    """Stands in for your own two sources."""
    for blocks in zip(LIGHT.blocks("a", block_ps=10**10), LIGHT.blocks("b", block_ps=10**10), strict=False):
        time.sleep(0.01)
        yield blocks


def main() -> None:
    saved = ClockModel.from_dict(json.loads(SAVED.read_text())) if SAVED.exists() else None
    print("warm start" if saved else "cold start")
    synchronizer, taggers, pairs = Synchronizer(warm_start=saved), read_taggers(), 0
    with ThreadPoolExecutor(1) as worker:
        while not synchronizer.done:
            if blocks := next(taggers, None):
                synchronizer.feed("a", blocks[0].times_ps)
                synchronizer.feed("b", blocks[1].times_ps)
            else:
                synchronizer.finish("a")
                synchronizer.finish("b")
                time.sleep(0.01)
            for result in synchronizer.poll():
                match result:
                    case Work():
                        worker.submit(result.run)
                    case StateChanged():
                        print(f"{result.state}: {result.reason}")
                    case Pairs():
                        pairs += result.index_a.size  # A QKD stack would sift these events here.
    print(f"{pairs} pairs")
    if synchronizer.model:
        SAVED.write_text(json.dumps(synchronizer.model.to_dict()))


if __name__ == "__main__":
    main()
