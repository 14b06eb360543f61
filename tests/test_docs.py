"""The manual's examples run, and the tests that it cites exist."""

import inspect
import re
import runpy

import jax
import matplotlib.pyplot as plt
import pytest
from helpers import ROOT

import jaxenopt as eo

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TEXTS = {page.name: page.read_text(encoding="utf-8") for page in PAGES}
EXAMPLES = {
    name: re.findall(r"```python\n(.*?)```", text, re.DOTALL) for name, text in TEXTS.items()
}


def promised_and_printed(code):
    """The comments on the code's `print`s, and what those really print, with their lines."""
    printed = []

    def noting(*values):
        printed.append((inspect.currentframe().f_back.f_lineno, " ".join(map(str, values))))

    exec(code, {"print": noting})
    lines = enumerate(code.splitlines(), 1)
    return [(n, line.partition(")  # ")[2]) for n, line in lines if "print(" in line], printed


@pytest.mark.parametrize("name", [name for name, blocks in EXAMPLES.items() if blocks])
def test_examples_run_and_print_what_they_say(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        promised, printed = promised_and_printed("".join(EXAMPLES[name]))
    plt.close("all")
    assert promised
    assert printed == promised


def test_an_example_with_swapped_outputs_is_caught():
    promised, printed = promised_and_printed("print(1)  # 2\nprint(2)  # 1\n")
    assert promised == [(1, "2"), (2, "1")]
    assert printed == [(1, "1"), (2, "2")]


def test_cited_tests_exist():
    cited = set(re.findall(r"`(test_\w+)`", TEXTS["paper.md"]))
    sources = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "tests").rglob("*.py"))
    assert cited and cited <= set(re.findall(r"def (test_\w+)", sources))


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"::: jaxenopt\.(\w+)", TEXTS["api.md"]))
    assert set(eo.__all__) - listed == {"__version__"}
    for module in (eo.plots, eo.problems):
        inner = re.findall(rf"::: {module.__name__}\.(?:\w+\.)?(\w+)", TEXTS["api.md"])
        assert set(inner) == set(module.__all__)


def test_the_readme_and_the_site_list_every_page():
    pages = {page.relative_to(ROOT / "docs").as_posix() for page in PAGES[1:]}
    site = (ROOT / "mkdocs.yml").read_text(encoding="utf-8")
    assert set(re.findall(r"\]\(docs/(\S*\.md)\)", TEXTS["README.md"])) == pages
    assert set(re.findall(r"- (.*\.md)", site)) == pages


def test_one_version_stands_everywhere():
    changelog, citation = ((ROOT / n).read_text("utf-8") for n in ("CHANGELOG.md", "CITATION.cff"))
    assert eo.__version__.startswith(re.search(r"^## (.*)", changelog, re.M)[1] + ".")
    assert f"\nversion: {eo.__version__}\n" in citation


def test_the_page_on_the_command_is_up_to_date():
    written = runpy.run_path(str(ROOT / "docs" / "command_page.py"))["page"]()
    assert TEXTS["command.md"] == written and "- `--sizes N ...`: ensemble sizes" in written


def test_every_status_is_explained():
    assert set(re.findall(r"([A-Z_]+): ", eo.Status.__doc__)) == set(eo.Status.__members__)
