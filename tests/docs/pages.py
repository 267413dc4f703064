"""The project's Markdown, as code blocks and prose."""

import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
_FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


class Block(NamedTuple):
    lead_in: str
    language: str
    code: str


def blocks(page):
    parts = _FENCED.split((ROOT / page).read_text(encoding="utf-8"))
    return [Block(*parts[start : start + 3]) for start in range(0, len(parts) - 1, 3)]


def prose(page):
    return _FENCED.sub("", (ROOT / page).read_text(encoding="utf-8"))


def run_shell(line, folder):
    """As in an activated environment. Returns the exit code, and stdout and stderr together."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-c", line], cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    return done.returncode, done.stdout + done.stderr
