import numpy as np
import pytest
import reference
from cases import FAST_USER, SMALL, TILTED, WALKER
from scipy import stats

import ris_siso as rs
from ris_siso.book.figures import on_path
from ris_siso.channel import CHANNELS, apply_ici, direct_snr_db, draw_noise, paths_from_rays


@pytest.mark.parametrize("channel", CHANNELS)
@pytest.mark.parametrize("paired", [True, False])
@pytest.mark.parametrize("with_pilots", [False, True])
def test_each_path_equals_the_printed_equations(channel, paired, with_pilots, rng):
    codebook = rs.random_codebook(TILTED, rng, paired=paired)
    pilots = np.exp(2j * np.pi * rng.random(TILTED.frame_shape)) if with_pilots else None
    rays = rs.line_of_sight(TILTED, FAST_USER)
    # One at a time, since the direct path would hide an error in the far weaker reflected one.
    for alone, gain in [(rays.direct_only(), slice(8, 10)), (rays.reflected_only(), slice(6, 8))]:
        fast = rs.simulate(TILTED, codebook, FAST_USER, rng, channel, noise=False, rays=alone, pilots=pilots)
        unknowns = reference.unknowns(TILTED, FAST_USER)
        unknowns[gain] = 0
        dense = reference.frame(TILTED, codebook.profiles, unknowns, channel, pilots if with_pilots else 1)
        assert np.abs(fast - dense).max() < 1e-6 * np.abs(dense).max()


def test_the_three_models_differ_on_the_system_above(rng):
    codebook = rs.random_codebook(TILTED, rng)
    static, narrow, wide = (
        rs.simulate(TILTED, codebook, FAST_USER, np.random.default_rng(1), c, False) for c in CHANNELS
    )
    assert np.linalg.norm(narrow - wide) > 0.05 * np.linalg.norm(wide) < np.linalg.norm(narrow - static)


def test_noise_is_white_circular_and_of_variance_one(rng):
    noise = draw_noise((1000, 200), rng)
    for part in (noise.real, noise.imag):
        assert stats.kstest(part.ravel() * np.sqrt(2), "norm").pvalue > 1e-3
    assert abs(np.mean(noise**2)) < 0.01
    spectrum = np.abs(np.fft.fft2(noise, norm="ortho")).ravel() ** 2
    assert stats.kstest(spectrum, "expon").pvalue > 1e-3


def test_fewer_rows_are_a_prefix_of_the_same_noise():
    short, long = (draw_noise((n, 64), np.random.default_rng(3)) for n in (300, 700))
    np.testing.assert_array_equal(short, long[:300])


def test_noise_flag_changes_only_the_noise(rng):
    codebook = rs.random_codebook(SMALL, rng)
    noisy, clean = (rs.simulate(SMALL, codebook, WALKER, np.random.default_rng(1), noise=n) for n in (True, False))
    assert np.var(noisy - clean) == pytest.approx(1, abs=0.03)


def test_link_budget_and_validity_at_table_i():
    assert direct_snr_db(rs.TABLE_I, rs.User(on_path(5))) == pytest.approx(16.0224, abs=1e-3)  # Figure 5's axis
    validity = rs.narrowband_validity(rs.TABLE_I, rs.User((0, 10, -10), (0, 30, -30)))
    assert validity.beam_squint == pytest.approx(0.32 * 0.5**0.5 * 360e6 / 3e8)
    assert validity.delay_drift == pytest.approx(30 * 2**0.5 * 256 * 8.9133e-6 * 1.2, rel=1e-4)


def test_bad_arguments(rng):
    codebook = rs.random_codebook(SMALL, rng)
    with pytest.raises(ValueError, match="channel must be one of"):
        rs.simulate(SMALL, codebook, WALKER, rng, "wide")
    with pytest.raises(ValueError, match="channel must be one of"):  # not plane waves, unasked
        paths_from_rays(SMALL, WALKER, rs.line_of_sight(SMALL, WALKER), "Spherical")
    with pytest.raises(ValueError, match=r"profiles have shape.*ris_shape"):
        rs.simulate(TILTED, codebook, FAST_USER, rng)
    with pytest.raises(ValueError, match="pilots have shape"):
        rs.simulate(SMALL, codebook, WALKER, rng, pilots=np.ones(7))


@pytest.mark.parametrize("speed_m_s", [0, 2500])
def test_the_interferences_derivative_equals_its_difference(speed_m_s, rng):
    rows = rng.standard_normal((2, 2 * TILTED.n_subcarriers)).view(complex)
    faster, slower = (apply_ici(TILTED, rows, speed_m_s + step_m_s) for step_m_s in (1, -1))
    np.testing.assert_allclose(apply_ici(TILTED, rows, speed_m_s, derivative=True), (faster - slower) / 2, rtol=1e-6)
