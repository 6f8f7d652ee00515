"""The built book, in a real browser."""

import json
import os
import re
import shutil
import threading
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urldefrag, urlparse
from urllib.request import url2pathname

import nbformat
import numpy as np
import pytest
import yaml
from cases import ROOT
from playwright.sync_api import sync_playwright
from scipy.optimize import minimize_scalar
from scipy.special import chdtri

import ris_siso as rs
from ris_siso import geometry
from ris_siso.book.build.book import build_book
from ris_siso.book.plots.phone import WIDTH_IN
from ris_siso.channel import direct_snr_db
from ris_siso.codebooks import beam_pattern

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="chromium is not on the PATH")

TOC = yaml.safe_load((ROOT / "_toc.yml").read_text())
PAGES = [TOC["root"], *(chapter["file"] for part in TOC["parts"] for chapter in part["chapters"])]
NOTHING_CUT_OFF = (
    "[...document.querySelectorAll('div.math mjx-container')].every(m => m.scrollWidth <= m.clientWidth + 1)"
)
# Of the pictures that are shown in their form for phones; zero for any other.
PHONE_WIDTHS = "images => images.map(i => i.clientWidth * (i.currentSrc == i.previousElementSibling?.srcset))"
MARKUP = re.compile(r"\{(term|eq|cite:\w|numref|ref|doc)\}`|^:::|^\$\$ \(|^\(.*\)=$", re.MULTILINE)
DRAGGABLE = {"geometry": "delays", "channel": "beam", "bounds": "bound"}


def local_path(url):
    return Path(url2pathname(urlparse(url).path))


@pytest.fixture(scope="module")
def html(tmp_path_factory):
    """A new smoke build, or the html folder that RIS_SISO_BOOK names."""
    built = os.environ.get("RIS_SISO_BOOK")
    return Path(built).resolve() if built else build_book(tmp_path_factory.mktemp("book"), "smoke").parent


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-quic"])


@pytest.mark.parametrize("name", PAGES)
def test_page(name, html, browser):
    problems = []
    with browser.new_context(viewport={"width": 390, "height": 800}, offline=True) as context:
        page = context.new_page()
        page.on("request", lambda r: r.url.startswith(("file:", "data:", "blob:")) or problems.append(r.url))
        # Chromium refuses the theme's font preloads over file://, and then loads the same files from the CSS.
        page.on("requestfailed", lambda r: local_path(r.url).is_file() or problems.append(r.url))
        page.goto((html / f"{name}.html").as_uri())
        if page.locator("article .math").count():
            page.wait_for_function(
                "[...document.querySelectorAll('article .math')].every(m => m.querySelector('mjx-container'))"
            )
        assert not page.locator("mjx-merror").count()
        page.wait_for_function(NOTHING_CUT_OFF, timeout=5000)
        assert page.evaluate("[...document.images].every(image => image.naturalWidth && image.alt)")
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth"), "the page scrolls sideways"

        for link in set(page.eval_on_selector_all("a[href]", "links => links.map(a => a.href)")):
            url, anchor = urldefrag(link)
            if url.startswith("file:"):
                target = local_path(url)
                assert target.is_file(), link
                assert not anchor or f'id="{anchor}"' in target.read_text(encoding="utf-8"), link

        notebook = (ROOT / f"{name}.ipynb").read_text(encoding="utf-8") if name.startswith("notebooks/") else ""
        assert page.locator(".notebook-download a[download]").count() == 2 * bool(notebook)
        for shown_px in page.eval_on_selector_all(":is(.book-figure, .explorer) img:visible", PHONE_WIDTHS):
            assert shown_px * 9 / (72 * WIDTH_IN) > 9.5, "a legend of 9 points is too small to read"
        assert page.locator(".explorer").count() == notebook.count("explore(")
        for explorer in page.locator(".explorer").all():
            slider, seen = explorer.locator("input"), []
            slider.press("Home")
            for _ in range(int(slider.get_attribute("max")) + 1):
                seen.append(explorer.locator("img:visible").evaluate("image => image.currentSrc"))
                slider.press("ArrowRight")
            assert len(set(seen)) == len(seen) > 2
    assert not problems
    source = (html / f"{name}.html").read_text(encoding="utf-8")
    assert str(ROOT) + os.sep not in source and str(html.parent) not in source
    assert "jupyter.widget" not in source and 'class="output stderr' not in source
    assert "trials reused" not in source or name.startswith("book/")


def test_a_caption_is_legible_in_the_dark(html, browser):
    with browser.new_context(color_scheme="dark", offline=True) as context:
        page = context.new_page()
        page.goto((html / "notebooks/snr.html").as_uri())
        page.evaluate("document.documentElement.dataset.theme = 'dark'")
        text, ground = page.locator("figcaption").first.evaluate(
            """caption => {
                let behind = caption;
                while (getComputedStyle(behind).backgroundColor == "rgba(0, 0, 0, 0)") behind = behind.parentElement;
                const colours = [getComputedStyle(caption).color, getComputedStyle(behind).backgroundColor];
                return colours.map(colour => Number(colour.match(/\\d+/g)[1]));
            }"""
        )
    assert text > 140 and ground < 60  # of green, which is most of brightness


class Quiet(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture(scope="module", params=["disk", "http"])
def site(request, html):
    if request.param == "disk":
        yield html.as_uri()
        return
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Quiet, directory=html)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_the_site_gives_a_chapter_and_the_package_to_run_it(site, browser):
    with browser.new_context() as context:
        page, saved = context.new_page(), {}
        page.goto(f"{site}/notebooks/start.html")
        for link in page.locator(".notebook-download a[download]").all():
            with page.expect_download() as download:
                link.click()
            saved[download.value.suggested_filename] = download.value.path()
        notebook, wheel = saved
        commands = page.locator(".notebook-download pre").inner_text().splitlines()
        assert commands == [f"pip install jupyterlab {wheel}", "jupyter lab start.ipynb"]
        assert any(cell.get("outputs") for cell in nbformat.read(saved[notebook], 4).cells)
        with zipfile.ZipFile(saved[wheel]) as package:
            assert package.read("ris_siso/channel.py") == (ROOT / "ris_siso/channel.py").read_bytes()
            needed = ["results/snr.nc", "notebooks/locator.ipynb", "book/references.bib", "pyproject.toml"]
            assert {f"ris_siso/book/_sources/{name}" for name in needed} <= set(package.namelist())


def test_no_notebook_for_download_shows_raw_markup(html):
    for name in (name for name in PAGES if name.startswith("notebooks/")):
        for cell in nbformat.read(html / "_sources" / f"{name}.ipynb", 4).cells:
            said = [output.get("data", {}).get("text/markdown", "") for output in cell.get("outputs", ())]
            assert not MARKUP.search("\n".join([cell.source] if cell.cell_type == "markdown" else said)), name


@pytest.mark.parametrize("name", ["notebooks/scorecard", "notebooks/differences", "book/notation"])
def test_printing_cuts_no_table(name, html, browser):
    with browser.new_context(viewport={"width": 680, "height": 900}, offline=True) as context:  # A4, less its margins
        page = context.new_page()
        page.goto((html / f"{name}.html").as_uri())
        page.emulate_media(media="print")
        whole = page.eval_on_selector_all(
            "article table",
            """tables => tables.map(table => table.getBoundingClientRect().right <= innerWidth &&
                [table, table.parentElement].every(box =>
                    box.scrollHeight <= box.clientHeight + 2 && box.scrollWidth <= box.clientWidth + 2))""",
        )
    assert whole and all(whole)


def state_of(figure):
    return json.loads(figure.get_attribute("data-state"))


def system_of(state):
    scenario = rs.TABLE_I.replace(
        bs_position_m=(*state["station"], 0),
        ris_position_m=(*state["surface"], 0),
        ris_shape=(state["side"], state["side"]),
        n_subcarriers=round(state["bandwidth_mhz"] / 0.12),
        tx_power_dbm=state["power_dbm"],
    )
    return scenario, rs.User((*state["user"], -state["depth_m"]), clock_bias_s=1e-9 * state["bias_ns"])


def by_the_package(state):
    """What the figures show, for a surface of 8 x 8. Its 64 beams of the DFT are exactly the mean random codebook."""
    scenario, user = system_of(state)
    direct_s, reflected_s = rs.channel_parameters(scenario, user)[:2]
    beams = np.fft.fft2(np.eye(64).reshape(64, 8, 8))
    bounds = rs.error_bounds(scenario, rs.Codebook(np.stack([beams, -beams] * 2, 1).reshape(-1, 8, 8)), user, "static")
    aimed = rs.directional_codebook(scenario, rs.Prior(user.position_m, 1e-9), np.random.default_rng(0)).profiles[0]
    at_user = geometry.cosines(scenario, user.position_m)
    along = geometry.unit(at_user + geometry.incident_cosines(scenario))

    def power(off, offset_hz=scenario.bandwidth_hz / 2):
        return abs(beam_pattern(scenario, aimed, *(at_user + off * along)[:, None], offset_hz).item() / 64) ** 2

    return bounds.position_covariance_m2[:2, :2], {
        "direct_ns": 1e9 * direct_s,
        "reflected_ns": 1e9 * reflected_s,
        "excess_m": 3e8 * (reflected_s - direct_s),
        "magnification": np.linalg.norm(geometry.position_sensitivity(scenario, user.position_m)[:3, 1]) / 3e8,
        "width": scenario.wavelength_m / scenario.sides_m[0],
        "lean": minimize_scalar(lambda lean: -power(-lean), bounds=(0, 0.1), options={"xatol": 1e-7}).x,
        "edge_percent": 100 * power(0),
        "snr_db": direct_snr_db(scenario, user),
        "peb_m": bounds.position_m,
    }


@pytest.mark.parametrize("chapter", DRAGGABLE)
def test_a_figure_follows_mouse_touch_and_keys_with_the_packages_numbers(chapter, html, browser):
    with browser.new_context(viewport={"width": 390, "height": 800}, has_touch=True, offline=True) as context:
        page = context.new_page()
        page.goto((html / "notebooks" / f"{chapter}.html").as_uri())
        page.wait_for_function(
            "[...document.querySelectorAll('article .math')].every(m => m.querySelector('mjx-container'))"
        )
        figure = page.locator(f'.draggable[data-figure="{DRAGGABLE[chapter]}"]')
        before, drawn = state_of(figure), figure.locator(".board").last.inner_html()

        def centre(name):
            handle = figure.locator(f'[data-handle="{name}"]')
            handle.evaluate("node => node.scrollIntoView({block: 'center', behavior: 'instant'})")
            box = handle.bounding_box()
            return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

        x, y = centre("user")
        page.mouse.move(x, y)
        page.mouse.down()
        page.mouse.move(x + 30, y - 40, steps=3)
        page.mouse.up()
        screen = context.new_cdp_session(page)

        def swipe(x, y):
            for kind, shift in [("touchStart", 0), ("touchMove", 20), ("touchMove", 40), ("touchEnd", None)]:
                points = [] if shift is None else [{"x": x + shift, "y": y - 2 * shift}]
                screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})

        swipe(*centre("station"))
        x, y = centre("surface")
        top = page.evaluate("scrollY")
        swipe(x - 120, y)
        page.wait_for_function("top => scrollY > top", arg=top, timeout=5000)  # beside a point, a finger scrolls
        for key in ("ArrowRight", "ArrowUp"):
            figure.locator('[data-handle="surface"]').press(key)
        for slider in figure.locator("input").all():
            slider.press("Home" if slider.get_attribute("name") == "side" else "PageUp")

        state = state_of(figure)
        for name in ("user", "station", "surface"):
            assert np.all(np.greater(state[name], before[name])), name
        assert all(
            state[s.get_attribute("name")] != before[s.get_attribute("name")] for s in figure.locator("input").all()
        )
        assert figure.locator(".board").last.inner_html() != drawn

        state["side"] = 8  # the figure of the delays has no such slider, and does not depend on it
        covariance_m2, expected = by_the_package(state)
        for output in figure.locator("output").all():
            name, (number, *unit) = output.get_attribute("name"), output.inner_text().split()
            scale = {"cm": 0.01, "mm": 0.001}.get("".join(unit), 1)
            assert scale * float(number) == pytest.approx(expected[name], rel=0.05), name  # it shows two digits
        assert page.evaluate("([state, names]) => names.map(name => radio(state)[name])", [state, list(expected)]) == (
            pytest.approx(list(expected.values()), rel=2e-3)
        )
        rim_m = np.array(page.evaluate("state => [0, 1, 2].map(radio(state).ellipse_m)", state))
        assert np.sum(rim_m @ np.linalg.inv(covariance_m2) * rim_m, axis=1) == pytest.approx(chdtri(2, 0.05), rel=2e-3)
        for x_m, y_m in page.evaluate("state => [5, 20].map(radio(state).sameExcess)", state):
            scenario, user = system_of(state | {"user": [x_m, y_m]})
            anchors_m = scenario.bs_position_m, scenario.ris_position_m
            direct_m, leg_m = (geometry.distance(anchor_m, user.position_m) for anchor_m in anchors_m)
            assert geometry.distance(*anchors_m) + leg_m - direct_m == pytest.approx(expected["excess_m"])


def test_the_drawn_bound_is_that_of_random_codebooks_at_table_i(html, browser, rng):
    with browser.new_context(offline=True) as context:
        page = context.new_page()
        page.goto((html / "notebooks/bounds.html").as_uri())
        state = state_of(page.locator(".draggable"))
        drawn_m = page.evaluate("state => radio(state).peb_m", state)
    scenario, user = system_of(state)
    assert scenario == rs.TABLE_I
    bounds_m = [rs.error_bounds(scenario, rs.random_codebook(scenario, rng), user).position_m for _ in range(20)]
    assert drawn_m == pytest.approx(np.mean(bounds_m), rel=0.04)
