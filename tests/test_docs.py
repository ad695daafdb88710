"""The manual's examples run, its links lead somewhere, and it names the whole public interface."""

import os
import re
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import hmirt_dask
from hmirt_dask import plots
from hmirt_dask._cli import main

pytestmark = pytest.mark.slow


ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "deploy/README.md"]


def blocks(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def name(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=name)
def test_examples_run_in_order_among_the_example_tables(page, tmp_path):
    """A `make` line is only planned, since it would set up an environment or run these tests.

    A `hmirt fit` that gives no length is cut short, except the README's.
    """
    is_readme = page == ROOT / "README.md"
    fit = "hmirt fit " if is_readme else "hmirt fit --warmup 100 --draws 100 "
    if is_readme:  # It starts in a clone, and writes the tables itself.
        (tmp_path / "docs").symlink_to(ROOT / "docs")
    else:
        runpy.run_path(str(ROOT / "docs/examples.py"))["write"](tmp_path)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    env = os.environ | {"PATH": path, "MPLBACKEND": "Agg"}
    for language, code in blocks(page):
        planned = re.sub(r"^make ", 'make -n -C "$0" ', code, flags=re.MULTILINE)
        planned = re.sub(r"^hmirt fit (?!.*--draws)", fit, planned, flags=re.MULTILINE)
        command = (
            ["bash", "-ec", planned, ROOT] if language == "sh" else [sys.executable, "-c", code]
        )
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == 0, f"{code}\n{done.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_commands_that_are_only_shown_have_real_options(page):
    text = page.read_text().replace("\\\n", " ")
    for verb, rest in re.findall(r"(?:^|`)hmirt ([a-z-]+)([^`\n]*)", text, re.MULTILINE):
        known = {flag for option in main.get_command(None, verb).params for flag in option.opts}
        assert set(re.findall(r"--[a-z-]+", rest)) <= known | {"--help"}, f"hmirt {verb}{rest}"


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_model_files_have_real_keys(page):
    for code in re.findall(r"^```toml\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL):
        keys = {"items": {"theta": "*"}} | tomllib.loads(code)
        if "fixed" not in keys:  # Those name files and items that the page does not have.
            hmirt_dask.Model(**keys)


def test_the_source_cites_only_pages_that_exist():
    folders = "hmirt_dask", "benchmarks", "tests"
    sources = (file.read_text() for folder in folders for file in ROOT.glob(f"{folder}/**/*.py"))
    cited = {page for text in sources for page in re.findall(r"docs/[\w-]+\.md", text)}
    assert [page for page in cited if not (ROOT / page).exists()] == []


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [name(page) for page in PAGES[1:] if f"({name(page)})" not in readme] == []


def test_the_api_page_names_every_public_function_and_command():
    text = (ROOT / "docs/api.md").read_text()
    public = [
        *hmirt_dask.__all__,
        *plots.__all__,
        *(f"hmirt {c}" for c in main.list_commands(None)),
    ]
    assert [word for word in public if f"`{word}`" not in text] == []
