from types import SimpleNamespace

import pytest
import yaml
from cases import ROOT

from ris_siso.book.build import launch


@pytest.mark.parametrize(
    ("repository", "chosen", "expected"),
    [("", "", ""), ("https://github.com/a/b", "", "https://mybinder.org"), ("https://github.com/a/b", "mine", "mine")],
)
def test_binder_is_offered_once_there_is_a_repository(repository, chosen, expected):
    options = {"repository_url": repository, "launch_buttons": {"binderhub_url": chosen}}
    config = SimpleNamespace(html_theme_options=options, html_context={})
    launch.setup(SimpleNamespace(connect=lambda _, handle: handle(SimpleNamespace(srcdir=ROOT), config)))
    assert options["launch_buttons"]["binderhub_url"] == expected
    assert launch.__name__ in yaml.safe_load((ROOT / "_config.yml").read_text())["sphinx"]["extra_extensions"]
