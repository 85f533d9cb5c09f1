"""Run a page's Python, and put each figure beneath the block that drew it."""

import contextlib
import logging
import os
import re
import tempfile
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib import pyplot

from dpcmpi.workflow.reporting import SKIP

_BLOCK = re.compile(r"^```python\n(.*?)^```\n", re.MULTILINE | re.DOTALL)


def illustrate(page: Path) -> None:
    """Rewrite the page in place, with the pictures beside it."""
    namespace: dict[str, Any] = {}
    pictures: list[Path] = []

    def run(block: re.Match[str]) -> str:
        exec(compile(block[1], page.name, "exec"), namespace)
        shown = ""
        for figure in map(pyplot.figure, pyplot.get_fignums()):
            pictures.append(page.with_name(f"{page.stem}-{len(pictures) + 1}.png"))
            figure.savefig(pictures[-1], dpi=100, bbox_inches="tight")
            titles = (ax.get_title(side) for ax in figure.axes for side in ("left", "center"))
            shown += f"\n![{'; '.join(filter(None, titles))}]({pictures[-1].name})\n"
            pyplot.close(figure)
        return block[0] + shown

    mpl.use("agg")
    os.environ[SKIP] = "1"
    logging.getLogger("dpcmpi").setLevel(logging.ERROR)  # the short fits warn that they are short
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        page.write_text(_BLOCK.sub(run, page.read_text()))
