"""Draw docs/strips.png: how the layered model divides a simulated globe among eight ranks."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Rectangle
from PIL import Image

import dpcmpi
from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.study.tiles import Tiles, divide
from dpcmpi.parallel.communicator import Communicator

GLOBE, RANKS, SHOWN, SPACING = Region(-180, 180, -70, 70), 8, 3, 3.0


def outline(box: Region, **style: object) -> None:
    corner, size = (box.west, box.south), (box.east - box.west, box.north - box.south)
    plt.gca().add_patch(Rectangle(corner, *size, fill=False, **style))


def main() -> None:
    rows, alone = dpcmpi.simulate(n=60_000, region=GLOBE, period=(2000, 2001)), Communicator()
    lon, lat = rows["lon"].to_numpy(), rows["lat"].to_numpy()
    tiles, tile, strip = divide(GLOBE, lon, lat, RANKS, alone)
    patches, own = Tiles.cut(GLOBE, lon, lat, 16, alone), strip == SHOWN
    near = [tiles.near(k, lon, lat, 2 * SPACING) for k in np.unique(tile[own])]
    halo = np.setdiff1d(np.concatenate(near), np.flatnonzero(own))
    plt.figure(figsize=(10, 4.4), layout="constrained")
    colours = np.where(strip % 2, "#b9cbd9", "#dde5ea")
    plt.scatter(lon, lat, 1.5, colours, linewidths=0)
    plt.scatter(lon[own], lat[own], 1.5, "#1f6fb2", linewidths=0, label="one rank's strip")
    plt.scatter(lon[halo], lat[halo], 1.5, "#e08214", linewidths=0, label="its halo")
    for number in range(tiles.size):
        outline(tiles.box(number), color="0.45", linewidth=0.4, label="tiles" * (number == 0))
    outline(patches.box(2).grown(SPACING), color="black", linestyle="--", label="a patch")
    plt.gca().set(xlim=GLOBE[:2], ylim=GLOBE[2:], xlabel="longitude", ylabel="latitude")
    plt.gcf().legend(loc="outside upper center", ncols=4, markerscale=6, frameon=False)
    plt.savefig(path := Path(__file__).parents[1] / "docs/strips.png", dpi=100)
    Image.open(path).convert("RGB").quantize(32).save(path, optimize=True)


if __name__ == "__main__":
    main()
