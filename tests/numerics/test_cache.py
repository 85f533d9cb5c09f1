"""Compiled code must follow a change to any file that it takes something from."""

import os
import subprocess
import sys

JIT = "from dpcmpi.numerics.jit import jit\n"
FILES = {
    "top/caller.py": JIT + "from pack.deep.er import (  # (a comment)\n    middle,\n)\n"
    "@jit\ndef outer():\n    return middle.inner()\n",
    "deep/er/middle.py": JIT + "from ...far.leaf import leaf\n"
    "@jit\ndef inner():\n    return leaf()\n",
    "far/leaf.py": JIT + "import pack.constants as constants\n"
    "@jit\ndef leaf():\n    return 10 * constants.VALUE\n",
    "constants.py": "VALUE = 1\n",
    "top/unrelated.py": JIT,
}
PROGRAM = "from pack.top.caller import outer; print(outer(), len(outer.stats.cache_hits))"


def test_a_change_at_any_depth_recompiles_and_no_other_does(tmp_path):
    for name, text in FILES.items():
        path = tmp_path / "pack" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    for folder in [tmp_path / "pack", *(tmp_path / "pack").rglob("*/")]:
        (folder / "__init__.py").touch()

    def value_and_hits(name, text):
        (tmp_path / "pack" / name).write_text(text)
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-c", PROGRAM]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert value_and_hits("constants.py", "VALUE = 1\n") == ["10", "0"]
    assert value_and_hits("top/unrelated.py", JIT + "OTHER = 2\n") == ["10", "1"]
    assert value_and_hits("far/leaf.py", FILES["far/leaf.py"].replace("10", "200")) == ["200", "0"]
    assert value_and_hits("constants.py", "VALUE = 30\n") == ["6000", "0"]
