import io
import subprocess
import sys

import pandas as pd
import pytest

from tests.cases import simulated

SHORT = "--chains 2 --warmup 30 --draws 90"


def table(printed):
    return pd.read_csv(io.StringIO(printed.out))


def test_from_prices_to_decisions(torchsv, tmp_path):
    prices = 50 * (simulated("svl", 90, ["A"])[0].cumsum() / 100).apply("exp")
    prices[:80].to_csv("old.csv")
    prices[80:].to_csv("new.csv")
    assert "HMC" in torchsv(f"fit old.csv --model sv --out a --fix mu=0 --strict {SHORT}", 3).err
    assert table(torchsv(f"fit old.csv --out b --priors dk --csv {SHORT}"))["parameter"].tolist()[-1] == "rho"
    assert {"model", "log_marginal_likelihood", "dic"} <= set(
        table(torchsv("compare a b --draws 16 --csv --page c.html"))
    )
    assert "Added 10 days" in torchsv("update b new.csv --out c").err
    assert "value_at_risk" in torchsv("forecast c --horizon 3 --weights A=1 --save-paths p.csv --paths 500").out
    assert table(torchsv("forecast c --horizon 3 --csv")).query("quantity == 'expected_shortfall'")["mean"].gt(0).all()
    assert len(table(torchsv("particles b --counts 5,20 --sweeps 3 --csv"))) == 4
    assert "95 draws" in torchsv("resume a --draws 95").out
    torchsv("report c --export tables")
    printed = torchsv(f"backtest old.csv --models sv,garch-dcc,equal-weight --days 22 --out bt --csv {SHORT}")
    assert table(printed)["model"].tolist() == ["sv", "garch-dcc", "equal-weight"]
    for path in (
        "c.html",
        "b/particles.html",
        "c/report.html",
        "tables/volatility.csv",
        "bt/report.html",
        "bt/scores.csv",
    ):
        assert (tmp_path / path).stat().st_size > 100


def test_simulated_files_fit(torchsv, tmp_path):
    torchsv("simulate --model fmrsv --option indices=1 --length 40 --out r.csv")
    short = "--chains 1 --warmup 0 --draws 4"
    assert "delta" in torchsv(f"fit r.csv --model fmrsv --realized r_realized.csv --index r_index.csv {short}").out
    (tmp_path / "g.csv").write_text("asset,group\ny1,a\ny2,a\ny3,b\n")
    assert "mu_q[b,a]" in torchsv(f"fit r.csv --model msv-gft-block --groups g.csv --tune max-steps=2 {short}").out
    assert "msvl-gft" in torchsv(f"fit --example {short}").out
    assert "rmsvl-gft" in table(torchsv("models --csv"))["model"].tolist()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit nowhere.csv", "no such file"),
        ("fit", "--example"),
        ("fit --example --model msv-gtf", "Did you mean"),
        ("fit --example --device cuda:9", "not available"),
        ("fit --example --fix phi_h", "NAME=VALUE"),
        ("fit --example --tune trajectory=long", "trajectory"),
        ("fit --example --model msv-gft-factor --option factors=two", "factors"),
        ("fit --example --priors missing.toml", "missing.toml"),
        ("report nowhere", "not a run"),
        ("simulate --model sv --out no/where.csv", "no"),
    ],
)
def test_a_mistake_gets_a_message(torchsv, line, message):
    assert message in torchsv(line, 1).err


def test_help_does_not_import_torch_nor_a_run_its_compiler():
    check = "import sys, torchsv.cli; assert not {'torch', 'pandas'} & set(sys.modules)\n"
    check += "import torchsv.api.loading; assert 'torch._dynamo' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0


def test_a_fit_runs_without_numba_and_says_so(tmp_path):
    simulated("msvl-gft", 30, 2)[0].to_csv(tmp_path / "r.csv")
    program = "import sys; sys.modules['numba'] = None; from torchsv.cli import main; main()"
    arguments = ["fit", "r.csv", "--chains", "1", "--warmup", "0", "--draws", "4"]
    ended = subprocess.run([sys.executable, "-c", program, *arguments], cwd=tmp_path, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    assert "plain torch path" in ended.stderr
