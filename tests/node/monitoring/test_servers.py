import re
import shutil
import socket
from pathlib import Path

import attrs
import pytest
import trio
from prometheus_client.parser import text_string_to_metric_families

from pairlock.actors.reports import FAULT_KINDS
from pairlock.common.errors import InputError
from pairlock.node.config import Address
from pairlock.node.monitoring import servers as monitoring
from pairlock.node.monitoring.metrics import metric_families
from pairlock.node.monitoring.servers import metrics_listeners, serve_metrics, serve_status
from pairlock.node.monitoring.status_socket import NotRunningError, ask_status
from tests.node.monitoring.bench import HOSTILE, Bench
from tests.runfolder.samples import row

ROOT = Path(__file__).parents[3]


@pytest.fixture(params=["unix socket", "loopback"])
async def any_platform(request, monkeypatch):
    """Inside trio, which itself needs a Unix socket to start on Linux."""
    if request.param == "loopback":
        monkeypatch.delattr(socket, "AF_UNIX")


@pytest.mark.parametrize("name", ["run", "long-" * 40])
async def test_the_socket_gives_the_snapshot_back(tmp_path, name, any_platform):
    folder = tmp_path / name
    folder.mkdir()
    (folder / "status.sock").touch()
    status = Bench().track(30, delays_ps=(0, 9000)).status()
    with pytest.raises(NotRunningError):
        ask_status(folder)
    async with trio.open_nursery() as nursery:
        await nursery.start(serve_status, folder, lambda: status)
        assert await trio.to_thread.run_sync(ask_status, folder) == status
        status = attrs.evolve(status, version=2)
        with pytest.raises(InputError, match="upgrade"):
            await trio.to_thread.run_sync(ask_status, folder)
        nursery.cancel_scope.cancel()
    assert not list(folder.iterdir())


async def test_the_socket_comes_back_with_a_deleted_folder(tmp_path, nursery, monkeypatch, any_platform):
    monkeypatch.setattr(monitoring, "LOOK_INTERVAL_S", 0.01)
    await nursery.start(serve_status, tmp_path, Bench().status)
    for _ in range(2):
        shutil.rmtree(tmp_path)
        tmp_path.mkdir()
        (tmp_path / "summary.json").touch()
        with trio.fail_after(60):
            while not (tmp_path / "status.sock").exists():  # noqa: ASYNC110
                await trio.sleep(0.01)
        assert (await trio.to_thread.run_sync(ask_status, tmp_path)).singles_a_per_s == 50_000


async def test_the_loopback_port_tells_nothing_without_the_owners_password(tmp_path, nursery, monkeypatch):
    monkeypatch.delattr(socket, "AF_UNIX")
    await nursery.start(serve_status, tmp_path, Bench().status)
    address = tmp_path / "status.sock" / "address"
    assert [path.stat().st_mode & 0o077 for path in (address, address.parent)] == [0, 0]
    port, password, _ = address.read_bytes().split()
    for said in (b"", password[:-1], bytes(len(password))):
        async with await trio.open_tcp_stream("127.0.0.1", int(port)) as stream:
            await stream.send_all(said)
            await stream.send_eof()
            assert await stream.receive_some() == b""
    address.write_bytes(b" ".join([port, password, b"another-nodes-greeting"]))
    with pytest.raises(NotRunningError):
        await trio.to_thread.run_sync(ask_status, tmp_path)


async def test_prometheus_is_served_in_base_units_despite_idle_and_junk_clients(nursery, monkeypatch):
    monkeypatch.setattr(monitoring, "MAX_CLIENTS", 2)
    monkeypatch.setattr(monitoring, "CLIENT_TIMEOUT_S", 1.0)
    [listener] = await trio.open_tcp_listeners(0, host="127.0.0.1")
    port = listener.socket.getsockname()[1]
    nursery.start_soon(serve_metrics, listener, Bench().track(30).status)

    async def ask(request):
        async with await trio.open_tcp_stream("127.0.0.1", port) as stream:
            await stream.send_all(request)
            return b"".join([piece async for piece in stream]).decode()

    with socket.create_connection(("127.0.0.1", port)), socket.create_connection(("127.0.0.1", port)):
        assert (await ask(b"GET /other HTTP/1.1\r\n\r\n")).startswith("HTTP/1.1 404")
    assert (await ask(b"\xff\x00\n\n")).startswith("HTTP/1.1 405")
    head, body = (await ask(b"GET /metrics HTTP/1.1\r\nHost: x\r\n\r\n")).split("\r\n\r\n")
    assert head.startswith("HTTP/1.1 200")
    samples = {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(body)
        for sample in family.samples
    }
    assert samples["pairlock_offset_seconds",] == pytest.approx(row(29).offset_ps * 1e-12, abs=1e-13)
    assert samples["pairlock_offset_uncertainty_seconds",] == 12.5e-12
    assert (samples["pairlock_state", "track"], samples["pairlock_state", "holdover"]) == (1, 0)
    assert (samples["pairlock_pairs_total",], samples["pairlock_dropped_total", HOSTILE]) == (6000, 7)
    with pytest.raises(InputError, match=r"monitor\.prometheus: cannot listen"):
        async with metrics_listeners(Address("127.0.0.1", port)):
            pass


def test_the_manual_lists_exactly_the_metrics_of_the_code():
    manual = (ROOT / "docs" / "operations.md").read_text()
    listed = set(re.findall(r"`(pairlock_\w+)", "\n".join(re.findall(r"^\| `pairlock_.*", manual, re.M))))
    families = metric_families(Bench().status())
    assert listed == {family.name + "_total" * (family.type == "counter") for family in families}


def samples_of(status):
    families = metric_families(status)
    return {(one.name, *one.labels.values()): one.value for family in families for one in family.samples}


def test_labelled_counters_start_at_zero_and_gauges_name_the_trouble_and_the_peaks():
    samples = samples_of(Bench().light(0, 60_000).status())
    assert [samples["pairlock_faults_total", kind] for kind in FAULT_KINDS] == [0] * len(FAULT_KINDS)
    for reason in ("events_b_shed", "pairs_deleted_with_folder", "pairs_deleted_by_disk_cap", "records_late"):
        assert samples["pairlock_dropped_total", reason] == 0
    assert [key[1:] for key, value in samples.items() if key[0] == "pairlock_trouble" and value] == [
        ("no-light", "a")
    ]
    samples = samples_of(Bench().track(3, delays_ps=(0, 9000)).status())
    assert (samples["pairlock_peaks",], samples["pairlock_peak_delay_seconds", "2"]) == (2, 9e-9)


def test_the_alert_rules_ask_for_series_that_exist_from_the_start():
    rules = re.findall(r"^ +expr: (.*)", (ROOT / "docs" / "operations.md").read_text(), re.M)
    samples = samples_of(Bench().status())
    assert len(rules) >= 5
    for name, labels in re.findall(r"(pairlock_\w+)(?:\{(.*?)\})?", " ".join(rules)):
        patterns = re.findall(r'=~?"(.*?)"', labels)
        for pattern in "|".join(patterns).split("|"):
            assert any(key[0] == name and re.search(pattern, " ".join(key[1:])) for key in samples), name
