"""Which knots two places share, above and below a sill."""

from dataclasses import replace

import numpy as np
import pytest

from dpcmpi.geo.fields import Gridded
from dpcmpi.geo.land import Patch, SeaMask, surface_mask
from dpcmpi.geo.region import Region
from dpcmpi.models.dpc.layered.algebra.strips import LANES, in_every_lane, new_vectors
from dpcmpi.models.dpc.layered.geometry.scales import build_basis
from dpcmpi.models.dpc.layered.geometry.sills import split_by_sills
from dpcmpi.models.dpc.layered.geometry.splines import SplineLattice
from dpcmpi.models.dpc.study.axes import SHIFTS, Axis, Setting
from dpcmpi.models.dpc.study.records import is_new_cast
from dpcmpi.parallel.communicator import Communicator
from tests.models.dpc.layered.dense import PANAMA, Small

REGION = Region.of(-44, -36, 30, 38)
DEPTH = Axis("depth", "depth", None, 0, 1000, SHIFTS["depth"])
WEST, EAST = (-40.4, 34), (-39.6, 34)


def bed_of(depth, region=REGION):
    lon, lat = (np.arange(low - 1, high + 1.01, 0.05) for low, high in (region[:2], region[2:]))
    return Gridded("bed", "m", "fixed", lon, lat, depth(*np.meshgrid(lon, lat))[None] * 1.0)


def ridge(lon, lat):
    """Along 40W, and 30 m deep but for a sill of 200 m at 34N."""
    return np.where(abs(lon + 40) < 0.22, np.where(abs(lat - 34) < 0.3, 200, 30), 2000)


def split(depth, spacing=1.0, sea=None, axis=DEPTH):
    setting = Setting((axis,), bed_of(depth), (axis.low, axis.high))
    return split_by_sills(SplineLattice.over(REGION, spacing, 0, sea), setting)


def knots(lattice, place, depth, axis=DEPTH):
    found = lattice.locate(*np.array(place, float)[:, None], axis.position(np.array([depth])))
    return set(found.knots[found.cell[0]])


def shared(lattice, one, other, depth, axis=DEPTH):
    return knots(lattice, one, depth, axis) & knots(lattice, other, depth, axis)


@pytest.mark.parametrize("spacing", [0.5, 1, 4, 16])
def test_two_basins_share_knots_above_their_sill_and_none_below(spacing):
    lattice, plain = split(ridge, spacing), SplineLattice.over(REGION, spacing, 0)
    for depth in (0, 100, 160):
        assert len(shared(lattice, WEST, EAST, depth)) == len(shared(plain, WEST, EAST, 0)) > 0
    for depth in (201, 500, 1000):
        assert not shared(lattice, WEST, EAST, depth)
        assert shared(lattice, EAST, (-39.5, 34.1), depth)


def test_a_deep_passage_joins_the_basins_for_the_knots_that_reach_it():
    def breached(lon, lat):
        return np.where(lat > 37, 2000, ridge(lon, lat))

    assert not shared(split(breached, 0.5), WEST, EAST, 500)
    assert shared(split(breached, 0.5), (-40.4, 37.2), (-39.6, 37.2), 500)
    assert len(shared(split(breached, 16), WEST, EAST, 500)) == 9


def test_a_chain_of_basins_parts_at_each_sill_and_the_largest_keeps_its_knots():
    def chain(lon, lat):
        return np.select([abs(lon + 39) < 0.12, abs(lon + 38) < 0.12], [100, 400], 2000)

    lattice, (ocean, outer, inner) = split(chain, 16), [(x, 34) for x in (-40, -38.5, -37.5)]
    assert not shared(lattice, ocean, outer, 200)
    assert len(shared(lattice, outer, inner, 200)) == 9
    assert len(set.union(*(knots(lattice, x, 600) for x in (ocean, outer, inner)))) == 27
    assert knots(lattice, ocean, 600) == knots(lattice, ocean, 0)
    assert knots(lattice, inner, 600) == knots(lattice, inner, 200)


def test_a_row_under_the_charted_bed_belongs_to_the_basin_beside_it():
    """On either flank of the ridge, and below the floor of the shallower basin."""
    lattice = split(lambda lon, lat: np.minimum(ridge(lon, lat), np.where(lon > -40, 400, 2000)), 4)
    for depth in (300, 900):
        assert knots(lattice, (-40.1, 34), depth) == knots(lattice, WEST, 300)
        assert knots(lattice, (-39.9, 34), depth) == knots(lattice, EAST, 300)
    assert not shared(lattice, WEST, EAST, 900)


def test_nor_does_it_join_deep_water_beyond_land():
    """A spit at 37.5W has a lagoon of 20 m to its east, and the lesser basin to its west."""
    lon = np.arange(-60, -20, 0.05) + 0.025
    wet = np.tile(abs(lon + 37.5) > 0.2, (800, 1))
    sea = SeaMask(np.zeros_like(surface_mask().wet), Patch(Region(-60, -20, 14, 54), wet))
    lattice = split(lambda lon, lat: np.where(lon > -37.7, 20, ridge(lon, lat)), 4, sea)
    basin, lagoon = (-37.9, 34), (-37.2, 34)
    assert knots(lattice, basin, 500) != knots(lattice, basin, 0)
    assert knots(lattice, lagoon, 500) == knots(lattice, lagoon, 0)
    assert not shared(lattice, basin, lagoon, 500)


def test_a_slope_a_seamount_and_a_pit_split_nothing():
    def bed(lon, lat):
        pit, seamount = np.hypot(lon + 43, lat - 33) < 0.01, np.hypot(lon + 37, lat - 34) < 0.1
        return np.select([pit, seamount], [900, 50], 200 * (lon + 44))

    assert split(bed, 2).bands is None


def test_a_column_that_starts_below_the_sill_is_parted_from_its_top():
    axis = replace(DEPTH, low=300)
    assert not shared(split(ridge, axis=axis), WEST, EAST, 300, axis)


def test_a_single_level_and_a_column_at_the_surface_have_no_sills():
    lattice = SplineLattice.over(REGION, 1, 0)
    assert split_by_sills(lattice, Setting(bed=bed_of(ridge), level=500)) is lattice
    assert split(ridge, axis=replace(DEPTH, high=10)).bands is None


def test_a_ring_has_no_sill_at_its_seam():
    globe = Region.of(-180, 180, -60, 60)
    lon, lat = np.arange(-182.0, 183), np.arange(-62.0, 63)
    values = np.tile(np.where(abs(lon) < 2, 200.0, 2000), (1, lat.size, 1))
    setting = Setting((DEPTH,), Gridded("bed", "m", "fixed", lon, lat, values), (0, 1000))
    lattice = split_by_sills(SplineLattice.over(globe, 10, 0), setting)
    seam = lattice.squares.west
    assert not shared(lattice, (-3, 0), (3, 0), 500)
    assert len(shared(lattice, (seam - 1, 0), (seam + 1, 0), 500)) == 6


@pytest.fixture(scope="module")
def small():
    """With land too, and casts that pass from one band to another."""
    bed = bed_of(lambda lon, lat: 110 + 100 * np.sin(3 * lon) * np.cos(3 * lat), PANAMA)
    return Small(rows=198, spacing=1.0, kinds=("depth",), bed=bed)


def test_the_passes_follow_a_cast_from_one_band_to_the_next(small):
    covariance, n = small.sampler(np.zeros(small.rows)).posterior.covariance, small.rows
    assert (~covariance.rows.same & ~is_new_cast(small.records.coordinates)).sum() > 20
    theta, values = small.prior.mean, np.random.default_rng(0).standard_normal((n, LANES))
    found = covariance.times(covariance.variances(in_every_lane(theta)), values, new_vectors(n))
    expected = small.covariance(theta)[:n, :n] @ values
    np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


def test_stored_bands_give_a_row_the_same_knots_whatever_else_is_asked(small):
    basis, where = small.basis, small.records.coordinates
    loaded = type(basis).from_arrays(basis.to_arrays(), basis.months, basis.dates)
    for level in range(len(basis.lattices)):
        whole = basis.stencils(level, where)
        some = loaded.stencils(level, where.subset(slice(None, None, 7)))
        assert np.array_equal(some.knots[some.cell], whole.knots[whole.cell[::7]])


def test_without_barriers_there_are_no_sills(small):
    assert all(each.bands for each in small.basis.lattices)
    basis = build_basis(small.study, small.records, 1.0, False, Communicator())
    assert not any(each.bands for each in basis.lattices)
