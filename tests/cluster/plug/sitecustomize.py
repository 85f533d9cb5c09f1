"""With this folder on PYTHONPATH, every process has the command `dpcmpi toy`."""

from dpcmpi.models.registry import MODELS
from tests.engine.toy_options import TOY

MODELS["toy"] = TOY
