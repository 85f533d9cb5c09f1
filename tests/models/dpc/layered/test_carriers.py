"""The steady layers reach the rows through carriers, which keep their shapes and their waters."""

import numpy as np
import pytest

from dpcmpi.geo.land import surface_mask
from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.layered.definition import Layer
from dpcmpi.models.dpc.layered.geometry.carriers import RING, carriers_of
from dpcmpi.models.dpc.layered.geometry.splines import SplineLattice, quadratic
from tests.models.dpc.layered.dense import PANAMA


def direct_and_carried(region, spacing, level, lon, lat, sea=None):
    """(place, knot) of a layer so many levels above its carrier, without that and with it."""
    host, own = (SplineLattice.over(region, spacing * 2**k, k, sea) for k in (0, level))
    direct, near = own.locate(lon, lat), host.locate(lon, lat)
    knots, weights = own.at_knots(host, near.knots[near.cell].ravel())
    matrices, places = np.zeros((2, lon.size, own.numbers)), np.arange(lon.size)[:, None]
    np.add.at(matrices[0], (places, direct.knots[direct.cell]), direct.weights)
    shares = weights.reshape(-1, 9, 9) * near.weights[:, :, None]
    np.add.at(matrices[1], (places, knots.reshape(-1, 81)), shares.reshape(-1, 81))
    return matrices


@pytest.mark.parametrize("region", [PANAMA, Region.of(-180, 180, -90, 90)], ids=["box", "globe"])
@pytest.mark.parametrize(("level", "most"), [(1, 0.15), (3, 0.02)])
def test_a_carried_layer_is_nearly_itself_up_to_the_edges_and_the_seam(region, level, most):
    rng, reach = np.random.default_rng(0), min(region.north, 45)  # further on, knots merge
    lon = rng.uniform(region.west, region.east, 2000)
    lat = rng.uniform(max(region.south, -reach), reach, lon.size)
    direct, carried = direct_and_carried(region, (region.east - region.west) / 128, level, lon, lat)
    np.testing.assert_allclose(carried.sum(axis=1), 1, atol=1e-5)
    assert np.abs(carried - direct).max() < most


@pytest.mark.parametrize("level", [1, 2])
def test_a_carrier_does_not_bridge_an_isthmus(level):
    lon, lat = (each.ravel() for each in np.mgrid[-82:-78:0.05, 7.5:10.5:0.05])
    sea = surface_mask()
    by_canal = np.abs(lon + 79.7) < 0.4  # whose lakes may be given to either ocean
    lon, lat = (each[sea.at(lon, lat) & ~by_canal] for each in (lon, lat))
    north = lat > np.interp(lon, [-82, -81, -80, -79.5, -79, -78], [8.6, 8.5, 8.9, 9.3, 9.3, 9])

    def across(matrix):
        return (matrix[north] @ matrix[~north].T).max()

    assert across(direct_and_carried(PANAMA, 0.25, level, lon, lat)[1]) > 0.1
    assert across(direct_and_carried(PANAMA, 0.25, level, lon, lat, sea)[1]) < 0.002


def test_the_ring_follows_the_harmonics():
    month, part = np.divmod(time := np.arange(0, 12, 0.01), 1)
    splines = (month.astype(int)[:, None] + np.arange(3)) % 12
    found = np.einsum("tk,tkf->ft", quadratic(part), RING[splines])
    angle = time * np.pi / 6
    np.testing.assert_allclose(found[:3], [1 + 0 * time, np.cos(angle), np.sin(angle)], atol=0.0013)
    np.testing.assert_allclose(found[3:], [np.cos(2 * angle), np.sin(2 * angle)], atol=0.012)


def test_layers_share_a_carrier_only_with_their_like():
    layers = [Layer("mean", k) for k in range(4)] + [Layer("annual", k) for k in (1, 3)]
    layers += [Layer("trend", 3), Layer("mean", 3, axis=0, intervals=2), Layer("anomaly", 3, 4.0)]
    fine, coarse = Layer("cycle", 1), Layer("cycle", 2)
    expected = [None, fine, coarse, coarse, fine, coarse, None, None, None]
    assert carriers_of(layers, 2) == expected
