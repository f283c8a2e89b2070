"""`pairlock run` as real processes, for tests and benchmarks."""

import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil

from pairlock.crypto.keys import Key, write_key
from pairlock.node.monitoring.status_socket import NotRunningError, ask_status
from pairlock.runfolder.reader import RunFolder

PATIENCE_S = 120
PAIRLOCK = (sys.executable, "-m", "pairlock")
WITHOUT_POSIX = (sys.executable, str(Path(__file__).with_name("without_posix.py")))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_until(condition, what):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.1)


def simulated_light(singles_per_s, pairs_per_s):
    return f"""[source.simulation]
duration = "1d"
light = {{ pairs_per_s = {pairs_per_s} }}
alice = {{ singles_per_s = {singles_per_s} }}
bob = {{ singles_per_s = {singles_per_s}, clock = {{ offset = "3h", frequency = "40ppm", wander = 1e-9 }} }}
"""


class NodeProcess:
    def __init__(self, config, program=PAIRLOCK):
        self._program = program
        self.config, self.folder, self._log = config, config.with_suffix(""), config.with_suffix(".log")
        self.process = None

    def __enter__(self):
        return self.start()

    def __exit__(self, kind, *_):
        self.kill()
        if kind:
            print(f"--- {self._log}\n{self.log}")

    def start(self):
        with self._log.open("a") as log:
            command = [*self._program, "run", self.config]
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def wait(self):
        return self.process.wait(PATIENCE_S)

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.wait()

    @property
    def log(self):
        return self._log.read_text(errors="replace")

    def status(self):
        return ask_status(self.folder)

    def wait_for(self, condition, what):
        def holds():
            assert self.process.poll() is None, f"the node exited while the test waited for {what}"
            try:
                return condition(self.status())
            except NotRunningError:
                return False

        wait_until(holds, what)

    def wait_for_more_pairs(self):
        self.wait_for(lambda status: status.locked, "a lock")
        before = self.status().pairs
        self.wait_for(lambda status: status.pairs > before, "more pairs")

    def pairs(self):
        return RunFolder(self.folder).pairs()[["session", "index_a", "index_b"]]


def configure(folder, name, side, *, source, link, more="", output='pair_interval = "1s"', program=PAIRLOCK):
    if not (folder / "link.key").exists():
        write_key(folder / "link.key", Key.generate())
    config = folder / f"{name}.toml"
    output = f'[output]\nfolder = "{name}"\n{output}'
    config.write_text(f'side = "{side}"\n{source}\n[link]\nkey = "link.key"\n{link}\n{output}\n{more}')
    return NodeProcess(config, program)


@contextmanager
def two_processes(folder, source, port, *, dial_port=None, link=""):
    """Alice, who dials and ships, and Bob. Whatever still runs afterwards is killed."""
    alice = configure(folder, "alice", "a", source=source, link=f'connect = "{dial_port or port}"\n{link}')
    bob = configure(folder, "bob", "b", source=source, link=f'listen = "{port}"\n{link}')
    with ExitStack() as stack:
        yield stack.enter_context(alice), stack.enter_context(bob)


@contextmanager
def paced_processes(plan, port, *, dial_port=None, link="", output="", **options):
    """As `two_processes`, on the taggers of a `paced_tagger.Plan`, and with a default config."""
    folder = Path(plan.folder)
    folder.mkdir(exist_ok=True)
    ends = {"a": ("alice", f'connect = "{dial_port or port}"'), "b": ("bob", f'listen = "{port}"')}
    with ExitStack() as stack:
        yield [
            stack.enter_context(
                configure(
                    folder,
                    name,
                    side,
                    source=plan.source(side),
                    link=f"{end}\n{link}",
                    output=output,
                    **options,
                )
            )
            for side, (name, end) in ends.items()
        ]


def cpu_s(node):
    return sum(psutil.Process(node.process.pid).cpu_times()[:2])


def resident_mb(node):
    return psutil.Process(node.process.pid).memory_info().rss / 1e6
