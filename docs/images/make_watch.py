"""Draws watch.png: the view of `pairlock status --watch`, from two real nodes, before and with a lock.

Run `python docs/images/make_watch.py`. It takes about a minute, and needs the plot extra.
"""

import tempfile
import time
from pathlib import Path

from matplotlib.font_manager import FontProperties, findfont
from PIL import Image, ImageDraw, ImageFont
from rich.console import Console
from rich.style import Style

from pairlock.cli.status_view import StatusPanel
from pairlock.node.status import Status
from tests.support.processes import free_port, two_processes

COLUMNS, LINES = 96, 24
CELL_WIDTH, CELL_HEIGHT, FONT_SIZE, MARGIN = 18, 35, 30, 28
BACKGROUND, TEXT, DIM = "#14181f", "#e6eaf0", "#8793a3"
COLOURS = {"green": "#4cc38a", "cyan": "#5aa9f7", "red": "#f26d6d", "yellow": "#e5c04b"}
BARS = "▁▂▃▄▅▆▇█"
LIGHT = """[source.simulation]
duration = "1d"
light = {{ pairs_per_s = {pairs_per_s} }}
[source.simulation.alice]
singles_per_s = 50_000
paths = [{{ delay = "0ns" }}, {{ delay = "10ns" }}]
[source.simulation.bob]
singles_per_s = 60_000
paths = [{{ delay = "0ns" }}, {{ delay = "10ns" }}]
fading = {{ depth_db = 4, time = "3s" }}
clock = {{ offset = "4.12s", frequency = "87ppm", wander = 1e-9 }}
"""


def watch_a_link(pairs_per_s: int, seconds: int) -> Status:
    light = LIGHT.format(pairs_per_s=pairs_per_s)
    with tempfile.TemporaryDirectory() as folder, two_processes(Path(folder), light, free_port()) as (_, bob):
        time.sleep(seconds)
        bob.wait_for(lambda status: status.locked or status.deepest_search, "something to show")
        return bob.status()


def draw(*statuses: Status) -> Image.Image:
    console = Console(width=COLUMNS, height=LINES, force_terminal=True)
    lines = [line for status in statuses for line in console.render_lines(StatusPanel(status))]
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
    draw(watch_a_link(0, 26), watch_a_link(8000, 20)).quantize(64).save(
        Path(__file__).with_name("watch.png"), optimize=True
    )
