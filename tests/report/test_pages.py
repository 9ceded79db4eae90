import csv

import pytest

import torchsv
from tests.cases import simulated

pytestmark = pytest.mark.filterwarnings("ignore::torchsv.errors.ConvergenceWarning")
NAMES = ["<script>alert(1)</script>", "=1+1", r"$\nonsense$"]


def test_users_text_stays_text(tmp_path):
    fit = torchsv.fit("msv-gft", simulated("msv-gft", 30, NAMES)[0], chains=2, warmup=0, draws=8, out=tmp_path)
    page = fit.report(tmp_path / "report.html").read_text()
    for html in (page, fit._repr_html_()):
        assert "<script" not in html
        assert "&lt;script&gt;alert(1)" in html
    assert page.count("data:image/png") == 7
    assert page.index("Not converged") < page.index("Parameters")
    fit.to_csv(tmp_path / "tables")
    cells = [
        cell for path in tmp_path.rglob("*.csv") for row in csv.reader(path.read_text().splitlines()) for cell in row
    ]
    assert "'=1+1" in cells
    assert not any(cell.startswith("=") for cell in cells)
    assert torchsv.load(tmp_path).inputs.assets == NAMES
