"""Build the manual into a site that needs no network. Any warning is an error.

python -m scripts.manual [FOLDER]

The Markdown pages are copied as they lie in the repository, so their links hold in both places. The
reference and the gallery's figures are made from the code.
"""

import argparse
import shutil
import sys
import tempfile
import tomllib
from pathlib import Path

from sphinx.cmd.build import build_main

from scripts.manual import gallery, reference

ROOT = Path(__file__).resolve().parents[2]
CONTENTS = {
    "Start": ["docs/install", "docs/tutorial", "docs/tasks", "docs/gallery", "docs/glossary"],
    "Worked examples": [
        "docs/water-column",
        "docs/bottom-map",
        "docs/survey-index",
        "docs/plankton-index",
    ],
    "Guides": [
        "docs/formats",
        "docs/coasts",
        "docs/choosing-a-model",
        "docs/diagnostics",
        "docs/outputs",
        "docs/totals",
        "docs/seawater",
        "docs/python",
        "docs/clusters",
    ],
    "Coming from": ["docs/from-divand", "docs/from-sdmtmb"],
    "Models": [
        "docs/model",
        "docs/lattice",
        "docs/joint-ts",
        "docs/mrf",
        "docs/objmap",
        "docs/cov3d",
    ],
    "Reference": ["reference/commands", "reference/python", "reference/figures"],
    "Performance": ["docs/performance", "docs/lattice-performance"],
    "Project": ["docs/architecture", "CONTRIBUTING", "CHANGELOG"],
}
"""A page of docs/ that is not named here joins the guides."""


def _contents(source: Path) -> str:
    pages = {f"docs/{path.stem}" for path in (source / "docs").glob("*.md")}
    others = sorted(pages.difference(*CONTENTS.values()))
    parts = CONTENTS | {"Guides": CONTENTS["Guides"] + others}
    return "".join(reference.toctree(names, caption) for caption, names in parts.items())


def _gather(source: Path) -> None:
    shutil.copytree(ROOT / "docs", source / "docs")
    for name in ("CONTRIBUTING.md", "CHANGELOG.md", "CITATION.cff", "LICENSE"):
        shutil.copy(ROOT / name, source)
    for page in source.rglob("*.md"):
        page.write_text(page.read_text().replace("README.md", "index.md"))
    (source / "index.md").write_text((ROOT / "README.md").read_text() + _contents(source))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=ROOT / "site")
    site = parser.parse_args().folder.resolve()
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "source")
        _gather(source)
        reference.write(source / "reference")
        gallery.illustrate(source / "docs/gallery.md")
        settings = ["--conf-dir", Path(__file__).parent, "--define", f"release={version}"]
        strict = ["--fail-on-warning", "--quiet", "--doctree-dir", Path(scratch, "trees")]
        status = build_main([str(word) for word in (*settings, *strict, source, site)])
    print("The manual has faults." if status else f"Open {site / 'index.html'}")
    return status


if __name__ == "__main__":
    sys.exit(main())
