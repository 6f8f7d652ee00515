import numpy as np
import pytest

from ris_siso.files import FileError, read_rays, read_site

RAY = "90 1e-8 -30 0 90 180 0\r\n"


@pytest.fixture
def site(tmp_path):
    texts = {"AP_pos": "AP\r\n1 2 3\r\n", "RIS_pos": "RIS\r\n0 0 0", "UE_pos": "UE (x y z)\r\n1 1 1\r\n2 2 2\r\n"}
    texts |= {"Info_BR": RAY, "Info_BM": RAY * 2 + "<ue>\r\n" + RAY, "Info_RM": (RAY + "<ue>\r\n") * 2}
    for name, text in texts.items():
        (tmp_path / f"{name}.txt").write_bytes(text.encode("utf-16"))
    return tmp_path


def test_units_and_directions(site):
    found = read_site(site)
    assert [len(rays.bs_user) for rays in found.rays] == [2, 1]
    ray = found.rays[1].ris_user
    np.testing.assert_allclose([*ray.gain, *ray.arrival[0], *ray.departure[0]], [1e-3j, 0, 0, 1, -1, 0, 0], atol=1e-15)
    np.testing.assert_array_equal(found.user_positions_m[1], [2, 2, 2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RAY + "90 1e-8 -30", "line 2 must hold 7"),
        (RAY.replace("-30", "-30,5"), "line 1"),
        ("", "no numbers"),
        (RAY, "1 lists"),
    ],
)
def test_a_bad_file_is_named(text, message, site):
    (site / "Info_BM.txt").write_text(text)
    with pytest.raises(FileError, match=f"Info_BM.txt: .*{message}"):
        read_site(site)


def test_a_missing_file(tmp_path):
    with pytest.raises(FileError, match="No such file"):
        read_rays(tmp_path / "none.txt")


@pytest.mark.parametrize("name", ["Info_BR.txt", "Info_BM.txt"])
def test_elevations_from_the_zenith_are_refused(name, site):
    (site / name).write_text("0 1e-8 -30 0 71 180 109\n")
    with pytest.raises(FileError, match=f"{name}: .*elevation of 109 degrees.*zenith"):
        read_site(site)


def test_level_rays_from_the_zenith_are_refused(site):
    (site / "Info_BR.txt").write_text("0 1e-8 -30 0 90 180 90\n")
    assert len(read_site(site).rays) == 2  # the BS stands steeply above the surface
    (site / "AP_pos.txt").write_text("3 0 0\n")
    with pytest.raises(FileError, match=r"vertical.*zenith"):
        read_site(site)
