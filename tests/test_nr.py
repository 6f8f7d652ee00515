import numpy as np
import pytest
from cases import SMALL, WALKER, error_m, make_codebook

import ris_siso as rs


def test_the_comb_moves_as_in_the_standard():
    assert rs.prs_comb(SMALL, 6, offset=4).argmax(axis=0)[:7].tolist() == [4, 1, 5, 2, 0, 3, 4]
    for comb in (2, 4, 6, 12):
        assert (rs.prs_comb(SMALL, comb)[:, :comb].sum(axis=1) == 1).all()
    with pytest.raises(ValueError, match="comb must be one of 2, 4, 6, 12"):
        rs.prs_comb(SMALL, 3)


@pytest.mark.parametrize("mu", range(7))
def test_symbols_fill_each_half_millisecond(mu):
    n_symbols, spacing_hz = 7 * 2**mu, 15e3 * 2**mu
    times_s = rs.nr_symbol_times(spacing_hz, 2 * n_symbols + 1)
    np.testing.assert_allclose(times_s[::n_symbols], [0, 0.5e-3, 1e-3], rtol=1e-12)
    np.testing.assert_allclose(np.diff(times_s[:n_symbols]), 2192 / 2048 / spacing_hz)
    np.testing.assert_array_equal(rs.nr_symbol_times(spacing_hz, [2, 14]), times_s[[2, 14]])


@pytest.mark.parametrize("comb", [2, 4, 6, 12])
def test_locate_meets_the_bound_for_those_pilots(comb, rng):
    times_s = rs.nr_symbol_times(960e3, 420 + np.arange(48))  # across a longer prefix
    scenario = SMALL.replace(n_symbols=48, symbol_times_s=times_s, tx_power_dbm=40)
    codebook = make_codebook("directional", scenario, WALKER, rng)
    pilots = rs.prs_comb(scenario, comb) * 1j ** rng.integers(4, size=scenario.frame_shape)
    frames = (rs.simulate(scenario, codebook, WALKER, rng, pilots=pilots) for _ in range(16))
    errors_m = [error_m(rs.locate(frame, scenario, codebook, pilots=pilots), WALKER) for frame in frames]
    bound_m = rs.error_bounds(scenario, codebook, WALKER, pilots=pilots).position_m
    # The RMSE of 16 trials scatters by up to 18 %.
    assert 0.5 < np.sqrt(np.mean(np.square(errors_m))) / bound_m < 1.5


# Table 7.4.1.7.3-1: the offset k' for each symbol l - l_start of a slot's resource.
TABLE = {
    2: [0, 1, 0, 1, 0, 1, 0, 1, 0, 1, 0, 1],
    4: [0, 2, 1, 3, 0, 2, 1, 3, 0, 2, 1, 3],
    6: [0, 3, 1, 4, 2, 5, 0, 3, 1, 4, 2, 5],
    12: [0, 6, 3, 9, 1, 7, 4, 10, 2, 8, 5, 11],
}


@pytest.mark.parametrize("comb", TABLE)
@pytest.mark.parametrize(("start", "length"), [(0, 12), (2, 12), (3, 6), (9, 4), (5, 2), (13, 1)])
def test_the_comb_starts_anew_in_each_slot(comb, start, length):
    symbols = [14 * slot + start + place for slot in (0, 1, 2, 7) for place in range(length)]
    for skipped in (0, 1):  # the frame may begin within a slot
        pilots = rs.prs_comb(SMALL.replace(n_symbols=len(symbols) - skipped), comb, 1, symbols=symbols[skipped:])
        offsets = (4 * TABLE[comb][:length])[skipped:]
        for column, offset in zip(pilots.T, offsets, strict=True):
            assert np.flatnonzero(column).tolist() == list(range((1 + offset) % comb, 300, comb))


def test_the_command_line_takes_some_symbols_of_each_slot(cli):
    variables = cli.simulated("--comb", "4", "--prs-symbols", "6")
    assert variables["pilots"].argmax(axis=0).tolist() == 8 * TABLE[4][:6]
    np.testing.assert_allclose(variables["symbol_times_s"][5:7], rs.nr_symbol_times(960e3, [5, 14]))
    with pytest.raises(ValueError, match="symbols has 2 values"):
        rs.prs_comb(SMALL, 4, symbols=[0, 14])
