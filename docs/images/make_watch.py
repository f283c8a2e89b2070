"""Draws watch.png: the view of `pairlock status --watch`, from two real nodes on simulated light.

Run `python docs/images/make_watch.py`. It takes about half a minute, and needs the plot extra.
"""

import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from matplotlib.font_manager import FontProperties, findfont
from PIL import Image, ImageDraw, ImageFont
from rich.console import Console
from rich.style import Style

from pairlock.cli.status_view import StatusPanel
from pairlock.node.monitoring.status_socket import ask_status
from pairlock.node.status import Status

PAIRLOCK = [sys.executable, "-m", "pairlock"]
SECONDS = 27
COLUMNS, LINES = 96, 25
CELL_WIDTH, CELL_HEIGHT, FONT_SIZE, MARGIN = 18, 35, 30, 28
BACKGROUND, TEXT, DIM = "#14181f", "#e6eaf0", "#8793a3"
COLOURS = {"green": "#4cc38a", "cyan": "#5aa9f7", "red": "#f26d6d", "yellow": "#e5c04b"}
BARS = "▁▂▃▄▅▆▇█"
FADING = 'fading = { depth_db = 4, time = "3s" }, '


def watch_a_link() -> Status:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([*PAIRLOCK, "init", folder, "--port", str(port)], check=True, capture_output=True)
        configs = sorted(Path(folder).glob("*.toml"))
        for config in configs:
            config.write_text(config.read_text().replace("bob = { ", "bob = { " + FADING))
        nodes = [subprocess.Popen([*PAIRLOCK, "run", config]) for config in configs]
        try:
            time.sleep(SECONDS)
            return ask_status(Path(folder, "bob"))
        finally:
            for node in nodes:
                node.terminate()
                node.wait()


def draw(status: Status) -> Image.Image:
    console = Console(width=COLUMNS, height=LINES, force_terminal=True)
    lines = console.render_lines(StatusPanel(status))
    fonts = {
        is_bold: ImageFont.truetype(
            findfont(FontProperties(family="DejaVu Sans Mono", weight=weight)), FONT_SIZE
        )
        for is_bold, weight in ((False, "normal"), (True, "bold"))
    }
    size = (COLUMNS * CELL_WIDTH + 2 * MARGIN, len(lines) * CELL_HEIGHT + 2 * MARGIN)
    image = Image.new("RGB", size, BACKGROUND)
    pen = ImageDraw.Draw(image)
    for row, segments in enumerate(lines):
        cells = [(character, segment.style or Style()) for segment in segments for character in segment.text]
        for column, (character, style) in enumerate(cells):
            left, top = MARGIN + column * CELL_WIDTH, MARGIN + row * CELL_HEIGHT
            right, bottom = left + CELL_WIDTH - 1, top + CELL_HEIGHT - 1
            colour = DIM if style.dim else COLOURS[style.color.name] if style.color else TEXT
            if style.reverse:
                pen.rectangle((left, top, right, bottom), colour)
                colour = BACKGROUND
            if character in BARS:
                height = round(CELL_HEIGHT * (BARS.index(character) + 1) / len(BARS))
                pen.rectangle((left, bottom - height + 1, right - 2, bottom), colour)
            else:
                pen.text((left, top), character, colour, fonts[bool(style.bold)])
    return image


if __name__ == "__main__":
    draw(watch_a_link()).quantize(64).save(Path(__file__).with_name("watch.png"), optimize=True)
