"""Run the pages' own code, and renew the outputs and pictures that they show.

    python docs/renew.py [PAGE ...]

docs/architecture.md says which blocks are run. The tests use `run_page` too.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
from PIL import Image

from sparsegp.cli import main as run_command

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

# A fenced block with any output that directly follows it, or a picture on a line of its own.
_PART = re.compile(
    r"^```(?P<fence>\w+)\n(?P<code>(?:(?!```).*\n)*)```\n(?:\n```text\n(?P<output>(?:(?!```).*\n)*)```\n)?"
    r"|^!\[.*\]\((?P<picture>.*images/.*\.png)\)$",
    re.MULTILINE,
)
# The pictures that are of the page's report.html, and how much of it they show, in pixels.
_SCREENSHOTS = {"report.png": (960, 985), "walkthrough-report.png": (960, 1075)}
_DPI, _COLOURS = 100, 96
_BROWSER_FLAGS = [
    "--headless",
    "--hide-scrollbars",
    "--disable-gpu",
    "--no-first-run",
    # The report needs no network, so the browser should not look for one.
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


class Output(NamedTuple):
    """What the code printed, and where in the page's text that is shown."""

    printed: str
    place: slice


def run_page(page: Path, draw: bool = False) -> Iterator[Output]:
    """Run a page's blocks in the current folder. With ``draw``, also write its pictures."""
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__docs__"}
    plt.switch_backend("Agg")
    try:
        for part in _PART.finditer(text):
            is_drawing = draw and part["fence"] == "py" and text.startswith("\n![", part.end())
            if part["fence"] == "python" or is_drawing:
                plt.close("all")
                padding = "\n" * text.count("\n", 0, part.start("code"))  # For a traceback's line numbers.
                with contextlib.redirect_stdout(io.StringIO()) as printed:
                    exec(compile(padding + part["code"], str(page), "exec"), names)
                if part["output"] is not None:
                    yield Output(printed.getvalue(), slice(*part.span("output")))
            elif part["fence"] == "console":
                command = part["code"].partition("\n")[0]
                yield Output(f"{command}\n{_capture(command)}", slice(*part.span("code")))
            elif part["picture"] and draw:
                _save_picture(page.parent / part["picture"])
    finally:
        plt.close("all")


def _capture(command: str) -> str:
    """Both streams of a line such as `$ sparsegp demo`, as a terminal shows them."""
    prompt, program, *arguments = shlex.split(command)
    if (prompt, program) != ("$", "sparsegp"):
        raise ValueError(f"a console block must start with '$ sparsegp', not {command!r}")
    with (
        contextlib.redirect_stdout(io.StringIO()) as printed,
        contextlib.redirect_stderr(printed),
        warnings.catch_warnings(action="ignore", category=DeprecationWarning),  # As outside pytest.
    ):
        status = run_command(arguments)
    if status:
        raise RuntimeError(f"{command!r} failed:\n{printed.getvalue()}")
    return printed.getvalue()


def _save_picture(path: Path) -> None:
    raw = Path("picture.png").resolve()
    if path.name in _SCREENSHOTS:
        _take_screenshot(Path("report.html").resolve(), raw, *_SCREENSHOTS[path.name])
    elif plt.get_fignums():
        plt.gcf().savefig(raw, dpi=_DPI)
    else:
        raise RuntimeError(f"the block before {path.name} drew no figure")
    with Image.open(raw) as picture:
        picture.convert("RGB").quantize(_COLOURS, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def _take_screenshot(page: Path, out: Path, width: int, height: int) -> None:
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        raise RuntimeError("the pictures of the report need chromium on PATH")
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0  # Chromium's sandbox refuses root.
    flags = [*_BROWSER_FLAGS, *["--no-sandbox"] * is_root, f"--user-data-dir={out.parent / 'profile'}"]
    shot = [f"--window-size={width},{height}", f"--screenshot={out}", page.as_uri()]
    subprocess.run([browser, *flags, *shot], check=True, capture_output=True, timeout=120)


def renew(page: Path) -> None:
    text = before = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        outputs = list(run_page(page, draw=True))
    for printed, place in reversed(outputs):
        text = text[: place.start] + printed + text[place.stop :]
    if text != before:
        page.write_text(text, encoding="utf-8")
        print(f"The output changed in {page.name}, so check the sentences that quote it.")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        renew(page)
