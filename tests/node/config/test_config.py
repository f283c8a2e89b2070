import re
import tomllib
from pathlib import Path

import attrs
import numpy as np
import pytest
from click.testing import CliRunner

from pairlock.cli import check, init
from pairlock.common.errors import InputError
from pairlock.common.schema import table_class, table_keys
from pairlock.node.config import Address, NodeConfig, load_config
from pairlock.node.config.preflight import preflight
from pairlock.timetags.writers import encode_a1

MANUAL = Path(__file__).parents[3] / "docs" / "configuration.md"


def run_init(*arguments):
    return CliRunner().invoke(init.command, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture
def recording(tmp_path):
    path = tmp_path / 'a "tagger\\" é.a1'
    path.write_bytes(
        encode_a1(np.cumsum(np.random.default_rng(1).integers(10**4, 10**8, 500)), np.ones(500, "u1"))
    )
    return path


def test_init_writes_a_link_that_passes_check(tmp_path):
    run_init(tmp_path / "link", "--port", 5001)
    (alice, warnings), (bob, _) = (preflight(tmp_path / "link" / name) for name in ("alice.toml", "bob.toml"))
    assert (alice.side, bob.side, warnings) == ("a", "b", [])
    assert alice.link.connect == bob.link.listen == Address("127.0.0.1", 5001)
    assert alice.source.simulation == bob.source.simulation is not None
    assert (alice.output.folder, bob.output.folder) == (tmp_path / "link/alice", tmp_path / "link/bob")
    assert (tmp_path / "link/link.key").stat().st_mode & 0o777 == 0o600
    assert (
        "listens on 127.0.0.1:5001" in CliRunner().invoke(check.command, [f"{tmp_path}/link/bob.toml"]).output
    )
    assert {path.name for path in (tmp_path / "link").iterdir()} == {"alice.toml", "bob.toml", "link.key"}


def test_init_keeps_any_file_name_and_overwrites_nothing(tmp_path, recording, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_init("link", "--alice", recording.name, "--bob", "-")
    monkeypatch.chdir("/")
    assert preflight(tmp_path / "link/alice.toml")[0].source.spec.path == recording
    assert preflight(tmp_path / "link/bob.toml")[0].source.spec.path == Path("-")
    key = (tmp_path / "link/link.key").read_bytes()
    with pytest.raises(InputError, match="exists already"):
        run_init(tmp_path / "link")
    assert (tmp_path / "link/link.key").read_bytes() == key
    with pytest.raises(InputError, match="no such file"):
        run_init(tmp_path / "other", "--alice", tmp_path / "missing")
    assert not (tmp_path / "other").exists()


def test_every_commented_key_of_the_template_is_valid(tmp_path, recording):
    run_init(tmp_path, "--alice", recording, "--bob", recording)
    config = tmp_path / "alice.toml"
    config.write_text(re.sub(r"^# (?!command|tcp)(\w+ = )", r"\1", config.read_text(), flags=re.M))
    assert preflight(config)[0].source.delays_ps == {1: 0, 2: 1800}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("connect =", "conect =", "link.conect is not a known key; did you mean 'connect'"),
        ("connect =", 'listen = "1"\nconnect =', "link.connect cannot be given together with listen"),
        ("connect =", "# connect =", "link needs listen"),
        (":7447", ":99999", "link.connect .* port from 1 to 65535"),
        ('key = "link.key"', 'key = "lnk.key"', "link.key .* no such file; did you mean 'link.key'"),
        ('key = "link.key"', 'key = "bob.toml"', "link.key cannot be used"),
        ('shipper = "a"', 'timeout = "1ms"', "link.timeout must be from 100 ms"),
        ('# max_offset = "500ms"', 'max_offset = "5ppm"', "sync.max_offset .* not one of a duration"),
        ('# max_frequency = "250ppm"', "max_frequency = 250", "sync.max_frequency .* has no unit"),
        ('# folder = "alice"', 'folder = "link.key/run"', "output.folder .* not a folder"),
        ("\npath = ", '\npath = "bob.toml"\n# ', "source.path cannot be used"),
        ("\npath = ", '\ncommand = ["no-such-tagger"]\n# ', "source.command .* no such program"),
        ("\npath = ", "\n# path = ", "source needs one of path"),
        ("version = 1", "version = 2", "upgrade pairlock"),
    ],
)
def test_a_fault_is_found_before_anything_starts(tmp_path, recording, old, new, message):
    run_init(tmp_path, "--alice", recording, "--bob", recording)
    config = tmp_path / "alice.toml"
    config.write_text(config.read_text().replace(old, new))
    with pytest.raises(InputError, match=rf"alice.toml, line \d+: .*{message}"):
        preflight(config)


def test_a_key_that_others_can_read_gets_a_warning(tmp_path):
    run_init(tmp_path)
    (tmp_path / "link.key").chmod(0o644)
    [warning] = preflight(tmp_path / "bob.toml")[1]
    assert "chmod 600" in warning


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("9464", Address("127.0.0.1", 9464)),
        ("[::1]:1", Address("::1", 1)),
        ("bob.lab:65535", Address("bob.lab", 65535)),
    ],
)
def test_an_address_reads_and_prints(text, address):
    assert Address.parse(text) == address == Address.parse(str(address))


def test_a_config_of_version_1_loads_as_saved_on_windows(tmp_path):
    text = Path(__file__).with_name("version-1.toml").read_text()
    (tmp_path / "bob.toml").write_text(text, encoding="utf-16", newline="\r\n")
    config = load_config(tmp_path / "bob.toml")
    assert config.source.spec.command == (f"{tmp_path}/bin/readevents7", "-a1", "-X")
    assert (config.sync.max_frequency, config.sync.window_ps, config.link.settings.resolution_ps) == (
        1e-4,
        2000,
        125,
    )
    assert (config.output.max_size_bytes, config.monitor.prometheus.port) == (5 * 10**10, 9465)


def documented_defaults():
    """{table: {key: the default's cell}}, from the manual's headings and tables."""
    tables = {}
    for section in MANUAL.read_text().split("\n## ")[1:]:
        if heading := re.match(r"`\[([\w.]+)\]`|Top level", section):
            tables[heading[1] or ""] = dict(re.findall(r"^\| `(\w+)` \| ([^|]+) \|", section, re.M))
    return tables


def test_the_manual_lists_exactly_the_keys_of_the_code():
    top = table_keys(NodeConfig)
    expected = {name: set(table_keys(cls)) for name, hint in top.items() if (cls := table_class(hint))}
    expected[""] = {"version", *top} - set(expected)
    expected["source.simulation"] = set(table_keys(table_class(table_keys(top["source"])["simulation"])))
    assert {table: set(keys) for table, keys in documented_defaults().items()} == expected


def test_the_manual_states_the_defaults_of_the_code(tmp_path):
    def load(text):
        (tmp_path / "node.toml").write_text(text)
        return attrs.asdict(load_config(tmp_path / "node.toml"))

    stated = 0
    for table, keys in documented_defaults().items():
        start = (
            'side = "a"\n'
            + (f"[{table}]\n" if table else "")
            + ('path = "a1"\n' if table == "source" else "")
        )
        for key, default in keys.items():
            if default.startswith("`"):
                assert load(f"{start}{key} = {default.strip('`')}") == load(start), key
                stated += 1
    assert stated >= 15


def test_the_manuals_examples_load(tmp_path):
    pages = MANUAL.read_text() + MANUAL.with_name("operations.md").read_text()
    examples = [
        text for text in re.findall(r"```toml\n(.*?)```", pages, re.S) if "side" in tomllib.loads(text)
    ]
    assert len(examples) >= 2
    for text in examples:
        (tmp_path / "node.toml").write_text(text)
        assert load_config(tmp_path / "node.toml").link.key
