"""The examples in the manual and the notebooks run, and what the manual names exists."""

import re
import shlex
from pathlib import Path

import nbformat
import pytest
import typer

import qbwk_jax as qb
from experiments import tutorial
from experiments.notebooks import renew
from qbwk_jax.cli.main import app
from qbwk_jax.files.grids import read_grid

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def text(page):
    return page.read_text("utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text(page), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") and p.stem != "tutorial"], ids=lambda p: p.name
)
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


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def shows_a_table_and_a_plot(notebook):
    kinds = {kind for output in outputs_of(notebook) for kind in output.get("data", {})}
    return {"text/html", "image/png"} <= kinds


@pytest.mark.parametrize("path", renew.PATHS, ids=lambda path: path.stem)
def test_notebooks_are_saved_small_and_with_their_output(path):
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert code[0].source == renew.first_cell()
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert shows_a_table_and_a_plot(notebook) and path.stat().st_size < 100_000
    assert "ipykernel_" not in text(path) and "site-packages" not in text(path)
    assert f"`{path.stem}`" in text(ROOT / "docs/notebooks.md")


@pytest.mark.parametrize("path", renew.PATHS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_notebooks_run(path):
    notebook = nbformat.read(path, as_version=4)
    (cell,) = [cell for cell in notebook.cells if "selftest" in cell.metadata.get("tags", ())]
    # The self-test takes a minute, and has tests of its own.
    cell.source = cell.source.replace('"selftest"', '"selftest", "--help"')
    renew.execute(notebook)
    assert shows_a_table_and_a_plot(notebook)


@pytest.mark.slow
def test_the_tutorial_shows_its_real_output_and_draws_the_right_conclusions(tmp_path):
    """Another processor rounds differently, so the random figures are held to the conclusions."""

    def words(output):
        return sorted(re.sub(r"[-+]?[\d.]+", "0", output).split())

    outputs, names = tutorial.play(tmp_path)
    shown = blocks(ROOT / "docs/tutorial.md", "text")
    assert [outputs[i] for i in (0, 1, 5)] == [shown[i] for i in (0, 1, 5)]
    assert list(map(words, outputs)) == list(map(words, shown))
    regrets = {name: runs.regret.mean() for name, runs in names["compared"].runs.items()}
    assert 2 * regrets["q-shots"] < regrets["thompson"] < 335
    assert names["ratios"][0.01] < 0.4 and 0.6 < names["ratios"][0.1] < 1.6
    signs = {found.arm: found.regret > 0 for found in names["ranking"].parameters[:4]}
    assert signs == {"plain": False, "reviews": True, "small gift": True, "large gift": False}
