"""An archive with every kind of trouble for ranks, and the check that sharing changes nothing."""

import pandas as pd

from dpcmpi.observations.options import Selection
from dpcmpi.observations.read import read_share
from dpcmpi.parallel.communicator import Communicator
from tests.observations import writers


class Whole(Selection):
    all_levels = True


SELECTIONS = [Selection(), Selection(depth=12), Whole(), Selection(region=(-50, -48, 0, 90))]
SELECTIONS += [Selection(depths="0,20,50"), Selection(bottom=True)]


def write_archive(folder):
    """Profiles scattered over pieces, duplicates across files, and columns that only some have."""
    casts = writers.random_casts(0, 40)
    big = writers.levels_of(casts, good_only=True).sample(frac=1, random_state=0)
    big = big.assign(platform="ship " + (big.profile % 7).astype(str))
    big["bottom_depth"] = big.groupby("profile").depth.transform("max") + big.profile % 3 * 9
    pd.concat([big, big[:30]]).to_csv(folder / "big.csv.gz", index=False)
    writers.odv(folder / "odv.txt", casts[:9] + writers.random_casts(1, 5))
    writers.wod_csv(folder / "wod.csv", writers.random_casts(2, 3))
    (folder / "ships.csv").write_text(
        "lon,lat,time,sst,sd\n-49,30,1990-03,9,0.5\n10,25,1990-03,9,1\n"
    )


def check_shares(shares, folder, selection):
    whole = read_share(folder, selection, Communicator())
    for share in shares:
        assert vars(share) | {"frame": 0} == vars(whole) | {"frame": 0}
        assert share.frame.dtypes.to_dict() == whole.frame.dtypes.to_dict()
        assert share.frame.platform.cat.categories.is_monotonic_increasing
        assert share.frame.set_index(["source", "row"]).index.is_monotonic_increasing
    union = pd.concat([share.frame for share in shares]).sort_values(["source", "row"])
    pd.testing.assert_frame_equal(union.reset_index(drop=True), whole.frame, check_exact=True)
    assert not whole.frame.duplicated(["source", "row"]).any()
