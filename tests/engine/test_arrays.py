import contextlib
import resource
import tracemalloc

import numpy as np
import pytest

from dpcmpi.errors import InputError
from dpcmpi.results.arrays import load_arrays, save_arrays


@contextlib.contextmanager
def files_of_at_most(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("room", [0, 100, 3_000, 500_000, 800_500])
def test_a_write_that_fails_at_any_point_is_named_and_keeps_the_old_file(room, tmp_path):
    save_arrays(path := tmp_path / "state.h5", {"old": [1, 2]})
    refused = pytest.raises(InputError, match=r"state\.h5: cannot be written: File too large")
    with refused, files_of_at_most(room):
        save_arrays(path, {"new": np.ones(100_000), "text": ["a", "b"]})
    assert list(tmp_path.iterdir()) == [path]
    np.testing.assert_equal(load_arrays(path), {"old": [1, 2]})


def test_saving_makes_no_copy_of_an_array(tmp_path):
    array = np.arange(2_000_000.0)
    tracemalloc.start()
    save_arrays(tmp_path / "state.h5", {"array": array})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < array.nbytes / 10
    np.testing.assert_equal(load_arrays(tmp_path / "state.h5"), {"array": array})
