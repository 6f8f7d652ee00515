import numpy as np
import pytest
from cases import TILTED

import ris_siso as rs
from ris_siso.files import FileError, read_scenario, write_scenario

TEXT = "# Café, 0.58 µs\ncarrier_hz = 28e9\nn_subcarriers = 3000\n"
TEXT += "bs_position_m = [4, -3, 1]\nris_position_m = [0, -5, 0]\n"
EXPECTED = rs.Scenario(carrier_hz=28e9, bs_position_m=(4, -3, 1), ris_position_m=(0, -5, 0))


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
        *(
            TEXT.replace(*pair).encode()
            for pair in [
                ("\n", "\r\n"),
                ("\n", "\r"),
                ("3000", "3000.0"),
                ("carrier_hz", "Carrier_Hz"),
                (" ", "\xa0"),
                ("-", "−"),
            ]
        ),
    ],
    ids=range(13),
)
def test_a_file_as_people_save_it(content, tmp_path):
    (tmp_path / "s.toml").write_bytes(content)
    assert read_scenario(tmp_path / "s.toml") == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("carier_hz = 1e9", "did you mean 'carrier_hz'"),
        ("carrier_hz = 1e9\nCARRIER_HZ = 2e9", "twice"),
        ("carrier_hz = 28,5e9", "not valid TOML.*line 1"),
        ("carrier_hz = '28 GHz'", "carrier_hz must be a number"),
        ("carrier_hz = nan", "carrier_hz holds NaN"),
        ("[radio]\ncarrier_hz = 1e9", r"\[radio\]"),
        ("ris_shape = [100000, 100000]", "beyond the limit"),
        ("n_symbols = 1e12", "beyond the limit"),
        ("#" * 2**21, "larger than the limit"),
        ("", "empty"),
        ("a." * 20000 + "a = 1", "line 1 has over 100 dots"),
        ("[" + '"#,".' * 20000 + "a]", "line 1 has over 100 dots"),
        ("cyclic_prefix_s = 0.58", "cyclic_prefix_s.*seconds"),
        ("known_height_std_m = 0.02", "known_height_std_m is given without known_height_m"),
        ("known_clock_std_s = 1e-9", "without known_clock_bias_s"),
        ('at_rest = "no"', "at_rest must be"),
        ('ris_response = ["1", "0,9+0,2j"]', "ris_response holds '0,9"),
        ("ris_response = [1, true]", "ris_response holds True"),
        ("ris_response = [[1, 1], [-1]]", "equally long"),
    ],
    ids=range(19),
)
def test_a_bad_file_is_named_with_the_cause(text, message, tmp_path):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(FileError, match=f"s.toml: .*{message}"):
        read_scenario(tmp_path / "s.toml")


def test_a_written_scenario_reads_back_exactly(tmp_path, rng):
    root, doubts = rng.standard_normal((7, 7)), {"ris_rotation_std_deg": 1 / 3, "ris_delay_std_s": 1e-11 / 7}
    times_s = np.cumsum(rng.uniform(3e-6, 4e-6, 200))
    full = TILTED.replace(n_symbols=200, symbol_times_s=times_s, ris_pose_covariance=root @ root.T, **doubts)
    root, gains = rng.standard_normal((8, 8)), rng.standard_normal((2, 5, 2)) @ [1, 1e-7j]
    known = full.replace(at_rest=True, known_clock_bias_s=0, known_clock_std_s=1e-9 / 3, known_height_m=0)
    known = known.replace(element_spacing_m=(0.02, 0.013), ris_pose_covariance=root @ root.T, ris_response=gains)
    others = full.replace(element_spacing_m=0.01), known, known.replace(ris_response=gains[0], known_height_std_m=0.1)
    for scenario in (rs.TABLE_I, full, *others):
        write_scenario(tmp_path / "s.toml", scenario)
        again = read_scenario(tmp_path / "s.toml")
        assert again == scenario and again.replace(carrier_hz=20e9) == scenario.replace(carrier_hz=20e9)


def test_gains_as_people_type_them(tmp_path):
    (tmp_path / "s.toml").write_text('ris_response = [1, "0.9 + 0.2i", "(1e-1-2J)", "-1j", 0.5]')
    assert read_scenario(tmp_path / "s.toml").ris_response == (1, 0.9 + 0.2j, 0.1 - 2j, -1j, 0.5)


def test_a_plain_file_has_no_key_that_release_1_1_0_would_refuse(tmp_path):
    write_scenario(tmp_path / "s.toml", rs.TABLE_I.replace(known_height_std_m=0.1))
    assert not any(word in (tmp_path / "s.toml").read_text() for word in ("known", "at_rest", "ris_response"))
