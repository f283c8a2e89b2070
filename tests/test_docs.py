"""The manual runs as written, and says what the code does."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from pairlock.cli.main import COMMANDS
from pairlock.sync.states import TRANSITIONS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RUNNABLE = re.compile(r"^```(console|python)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def commands_of(page):
    """A page's Python blocks continue one another, so those in a row run as one program."""
    commands = []
    for kind, text in RUNNABLE.findall(page.read_text()):
        if kind == "console":
            lines = [line[2:] for line in text.splitlines() if line.startswith("$ ")]
            # The default port may be taken on the machine that runs the tests.
            lines = [re.sub(r"pairlock init \S+", rf"\g<0> --port {free_port()}", line) for line in lines]
            commands += [["bash", "-c", line] for line in lines]
        elif commands and commands[-1][0] == sys.executable:
            commands[-1][2] += text
        else:
            commands.append([sys.executable, "-c", text])
    return commands


@pytest.mark.parametrize(
    "page", [page for page in PAGES if RUNNABLE.search(page.read_text())], ids=lambda page: page.name
)
def test_commands_and_snippets_run(page, tmp_path):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for command in commands_of(page):
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=240
        )
        assert done.returncode == 0, f"{command[2]}\n{done.stdout}\n{done.stderr}"


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors_of(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page_and_command():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
    assert [name for name in COMMANDS if f"`{name}`" not in readme] == []


def test_the_state_diagram_is_the_transition_table():
    drawn = re.findall(r"^ +(\w+) --> (\w+): (.*)", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)
    table = [
        (state.name.lower(), goal.name.lower(), when)
        for state, goals in TRANSITIONS.items()
        for goal, when in goals.items()
    ]
    assert drawn == table
