import pytest


@pytest.fixture
def save(tmp_path):
    def save(rows, name="t.csv", delimiter=",", mark=".", encoding="utf-8", title=""):
        cells = [
            [str(c).replace(".", mark) if type(c) is float else str(c) for c in r] for r in rows
        ]
        (path := tmp_path / name).parent.mkdir(exist_ok=True)
        path.write_text(title + "".join(delimiter.join(row) + "\n" for row in cells), encoding)
        return path

    return save
