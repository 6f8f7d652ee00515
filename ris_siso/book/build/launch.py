"""A Sphinx extension for the ways to run a chapter: from the wheel, and on Binder once there is a repository."""

from pathlib import Path
from typing import Any


def _offer_binder_and_wheel(app: Any, config: Any) -> None:
    options = config.html_theme_options  # without a repository, the theme would fail on Binder's address
    if options.get("repository_url") and not options["launch_buttons"].get("binderhub_url"):
        options["launch_buttons"]["binderhub_url"] = "https://mybinder.org"
    config.html_context["wheel"] = next((path.name for path in Path(app.srcdir).glob("book/_static/*.whl")), None)


def setup(app: Any) -> dict[str, bool]:
    app.connect("config-inited", _offer_binder_and_wheel)
    return {"parallel_read_safe": True}
