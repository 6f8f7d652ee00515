import pytest

from ris_siso.book import markup, prose


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a {term}`beam` of {term}`plane waves <plane wave>`", "a beam of plane waves"),
        ("{cite:t}`keykhosravi2022`", "Keykhosravi et al. (2022)"),
        ("so {cite:p}`ellingson2021`", "so (Ellingson, 2021)"),
        ("{cite:t}`mine2030`", "mine2030"),
        ("$$\nx\n$$ (one-wave)\nby {eq}`one-wave`", "$$\nx\n\\tag{one-wave}\n$$\nby (one-wave)"),
        (":::{note}\nOne.\n\nTwo.\n:::", "> **Note**\n> \n> One.\n> \n> Two."),
        (":::{admonition} Why\n:class: dropdown\nSo.\n:::", "<details><summary>Why</summary>\n\nSo.\n\n</details>"),
        ("[words](../book/glossary.md), [more](snr.ipynb)", "words, [more](snr.ipynb)"),
    ],
)
def test_markup_becomes_what_jupyter_can_show(text, expected):
    assert markup.plain(text) == expected


@pytest.mark.parametrize(("flag", "expected"), [("", "beam"), ("1", "{term}`beam`")])
def test_prose_keeps_its_markup_only_for_a_page(flag, expected, monkeypatch):
    shown = []
    monkeypatch.setenv(markup.FOR_THE_WEB, flag)
    monkeypatch.setattr(prose, "display", shown.append)
    prose.say("{term}`beam`")
    assert shown[0].data == expected
