import pytest

import ris_siso as rs
from ris_siso.files import FileError, read_scenario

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
    ],
    ids=range(10),
)
def test_a_bad_file_is_named_with_the_cause(text, message, tmp_path):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(FileError, match=f"s.toml: .*{message}"):
        read_scenario(tmp_path / "s.toml")
