import numpy as np
import pytest

from dpcmpi.geo import distance


@pytest.mark.parametrize("degrees", [1e-6, 1, 90, 180])
def test_distances_along_the_equator_across_the_date_line(degrees):
    ends = 179.5, 0, degrees - 180.5, 0
    chord = 2 * distance.EARTH_RADIUS_KM * np.sin(np.radians(degrees / 2))
    assert distance.great_circle_km(*ends) == pytest.approx(degrees * distance.KM_PER_DEGREE)
    assert distance.chord_km(*ends) == pytest.approx(chord)


def test_tangents_point_east_and_north():
    lon, lat, step = np.array([-170.0, 20]), np.array([[-60.0], [35]]), 1e-5
    east, north = distance.east_and_north(lon, lat)
    here = distance.unit_vectors(lon, lat)
    for tangent, there in (east, (lon + step, lat)), (north, (lon, lat + step)):
        move = distance.unit_vectors(*there) - here
        assert np.allclose(tangent, move / np.linalg.norm(move, axis=-1)[..., None], atol=1e-6)
