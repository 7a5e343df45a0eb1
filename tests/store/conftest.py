import shutil

import pytest

import qbwk_jax as qb
from qbwk_jax.store.writer import Store
from tests.store.grid import GRID, as_toml


@pytest.fixture(scope="session")
def reference(tmp_path_factory):
    return qb.sweep_grid(GRID, tmp_path_factory.mktemp("reference"), chunk_size=16).load()


@pytest.fixture
def command(tmp_path):
    (tmp_path / "grid.toml").write_text(as_toml(GRID))
    return [
        "sweep",
        str(tmp_path / "grid.toml"),
        "--out",
        str(tmp_path / "out"),
        "--chunk-size",
        "16",
    ]


@pytest.fixture
def writes(monkeypatch):
    seen, write = [], Store.write
    monkeypatch.setattr(
        Store,
        "write",
        lambda store, cell, start, runs: (
            seen.append(len(runs.regret)),
            write(store, cell, start, runs),
        ),
    )
    return seen


@pytest.fixture
def store(tmp_path, reference):
    return shutil.copytree(reference.encoding["source"], tmp_path / "store")
