"""The examples in the manual and the notebooks run, and what the manual names exists."""

import re
import shlex
from pathlib import Path

import nbformat
import pytest
import typer
from nbclient import NotebookClient

import qbwk_jax as qb
from qbwk_jax.cli.main import app
from qbwk_jax.files.grids import read_grid

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def text(page):
    return page.read_text("utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text(page), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
@pytest.mark.slow
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": __name__})


def test_toml_examples(tmp_path):
    for block in blocks(ROOT / "docs/files.md", "toml"):
        (tmp_path / block.splitlines()[0].removeprefix("# ")).write_text(block, "utf-8")
    assert qb.load(tmp_path / "shop.toml").mean_reward.tolist() == pytest.approx([0.9, 11.97])
    grid = read_grid(tmp_path / "grid.toml")
    assert (len(grid.instances), len(grid.policies)) == (14, 3)


def test_commands_parse():
    """tests/cli runs each command at a small size; these lines would take many minutes."""
    shell = "".join(block for page in PAGES for block in blocks(page, "sh"))
    lines = re.findall(r"(?:^|&& )qbwk (.*)", shell, re.MULTILINE)
    assert len(lines) > 10
    for name, *words in (shlex.split(line, comments=True) for line in lines):
        typer.main.get_command(app).commands[name].make_context(name, words)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_tables_are_filled(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", text(target).lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
    assert not re.search(r"<!-- (\S+) -->\s*<!-- /", text(page))


def test_the_map_names_real_code_and_tests():
    page, tests = text(ROOT / "docs/paper.md"), "".join(map(text, ROOT.glob("tests/*/*.py")))
    assert all((ROOT / "qbwk_jax" / path).exists() for path in re.findall(r"`(\S+\.py)`", page))
    assert [name for name in re.findall(r"`(test_\w+)`", page) if f"def {name}(" not in tests] == []


def test_the_lines_that_the_map_quotes_are_in_the_code():
    quoted = re.findall(r"\| `(\S+\.py)` \| `(?!test_)([^`]+)` \|", text(ROOT / "docs/paper.md"))
    sources = {path: re.sub(r"\s", "", text(ROOT / "qbwk_jax" / path)) for path, _ in quoted}
    assert len(quoted) > 20
    assert [line for path, line in quoted if line.replace(" ", "") not in sources[path]] == []


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("experiments/notebooks/*.ipynb")), ids=lambda path: path.stem
)
@pytest.mark.slow
def test_notebooks_show_tables_and_plots(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert {"text/html", "image/png"} <= {kind for o in outputs for kind in o.get("data", {})}
