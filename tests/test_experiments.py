import runpy
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "experiments"


@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("*.py") if path.stem != "study"))
def test_each_study_runs_at_its_quick_size(name, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--out", str(tmp_path)])
    monkeypatch.setattr("torchsv.runs.stages._MOST_DRAWS", 12)
    runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
    tables = list(tmp_path.glob(f"{name}-quick/**/*.csv"))
    assert tables
    assert all(len(table.read_text().splitlines()) > 1 for table in tables)
