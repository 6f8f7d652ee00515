import numpy as np
import pytest
from cases import SMALL, WALKER

import ris_siso as rs
from ris_siso.channel import paths_from_rays


def test_a_scatterer_obeys_the_radar_equation(rng):
    scatterer_m = np.array([0, 8, -2])
    rays = rs.scattered_rays(SMALL, WALKER, [scatterer_m], rng, rcs_m2=0.5).bs_user
    out_m, back_m = np.linalg.norm(scatterer_m - SMALL.bs_position_m), 5
    power = SMALL.wavelength_m**2 * 0.5 / ((4 * np.pi) ** 3 * out_m**2 * back_m**2)
    assert abs(rays.gain[1]) ** 2 / power == pytest.approx(1)
    assert rays.delay_s[1] * SMALL.light_speed_m_s == pytest.approx(out_m + back_m)
    np.testing.assert_allclose(rays.arrival[1], [0.6, 0.8, 0])


def test_rays_behind_the_surface_do_not_reflect(rng):
    counts = [len(paths_from_rays(SMALL, WALKER, rs.scattered_rays(SMALL, WALKER, [(0, y, -5)], rng))) for y in (2, -2)]
    assert counts == [2 + 4, 2 + 1]


def test_the_floor_bounce_of_a_room():
    rays = rs.room_rays(SMALL, WALKER, (-20, 0, -3), (20, 30, 20), reflection=-0.5)
    assert [len(link) for link in rays] == [7, 6, 6]  # none off the wall that carries the RIS
    span_m = np.subtract((5, 5, -6), WALKER.position_m)  # to the BS's image under the floor
    length_m = np.linalg.norm(span_m)
    floor = rays.bs_user[1:2]
    np.testing.assert_allclose(floor.arrival[0], span_m / length_m)
    np.testing.assert_allclose(floor.departure[0], span_m / length_m * [-1, -1, 1])
    assert floor.delay_s[0] * SMALL.light_speed_m_s == pytest.approx(length_m)
    assert abs(floor.gain[0]) == pytest.approx(0.5 * SMALL.wavelength_m / (4 * np.pi * length_m))
    assert len(rs.room_rays(SMALL, WALKER, (-20, 0, -3), (20, 30, 20), max_bounces=2).bs_user) == 25


def test_bad_rays_and_rooms():
    with pytest.raises(ValueError, match="inside the room"):
        rs.room_rays(SMALL, WALKER, (0, 0, -3), (20, 30, 20))
    with pytest.raises(ValueError, match="arrival holds a zero vector"):
        rs.Rays([1], [1e-8], [[1, 0, 0]], [[0, 0, 0]])
    with pytest.raises(ValueError, match="delay_s must be 2"):
        rs.Rays([1, 1], [1e-8], [[1, 0, 0]], [[1, 0, 0]])
