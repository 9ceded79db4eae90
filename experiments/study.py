"""What the studies share: their sizes, their data, and fits that are stored and so can be resumed."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import torchsv
from torchsv.data import read_realized, read_returns, write_csv


class Study:
    """The command line of one study. Results go to a folder named after it and its size."""

    def __init__(self, script: str, description: str | None, parts: tuple[str, ...] = ()) -> None:
        parser = argparse.ArgumentParser(description=description)
        size = parser.add_mutually_exclusive_group()
        size.add_argument("--quick", action="store_true", help="seconds, on simulated stand-ins for the data")
        size.add_argument("--full", action="store_true", help="the paper's own size")
        parser.add_argument("--data", type=Path, help="the folder of data files; see docs/papers.md")
        parser.add_argument("--out", type=Path, default=Path("runs/experiments"))
        parser.add_argument("--scheduler", help="the address of a Dask cluster")
        parser.add_argument("--processes", type=int, default=2, help="for the replications of a simulation")
        if parts:
            parser.add_argument("--only", nargs="+", choices=parts, default=parts)
        self._parser, self.arguments = parser, parser.parse_args()
        self.quick, self.scheduler = self.arguments.quick, self.arguments.scheduler
        self.out = self.arguments.out / f"{Path(script).stem}{self.size('-quick', '', '-full')}"
        self.out.mkdir(parents=True, exist_ok=True)
        warnings.simplefilter("ignore" if self.quick else "default", torchsv.errors.TorchsvWarning)

    def size(self, quick: Any, usual: Any, full: Any) -> Any:
        return quick if self.quick else full if self.arguments.full else usual

    def wants(self, part: str) -> bool:
        return part in self.arguments.only

    def returns(self, name: str, assets: int = 1) -> pd.DataFrame:
        """A file of returns; in a quick run, `assets` simulated series."""
        if not self.quick:
            return read_returns(self._file(name)).table
        model = torchsv.models.build("sv", assets)
        y = model.simulate(80, model.example_params(), seed=len(name)).observations
        return pd.DataFrame(y.numpy(), pd.bdate_range("2020-01-01", periods=80), model.assets)

    def banks(self) -> tuple[pd.DataFrame, Any, pd.DataFrame]:
        """The returns of five banks, their realized covariances, and the market's returns."""
        returns, market = self.returns("rc5_banks_returns", 2), self.returns("rc5_banks_market")
        if not self.quick:
            return returns, read_realized(self._file("rc5_banks_rcov")), market
        model = torchsv.models.build("rmsv-gft", 2)
        return (
            returns,
            model.realized_covariance(model.simulate(80, model.example_params(), seed=0).observations),
            market,
        )

    def fit(self, name: str, model: str, returns: Any, **options: Any) -> torchsv.Fit:
        if (self.out / name / "run.json").exists():
            return torchsv.resume(self.out / name, scheduler=self.scheduler)
        return torchsv.fit(model, returns, out=self.out / name, scheduler=self.scheduler, **options)

    def sampling(self, draws: int | str, full: int) -> dict[str, Any]:
        """Settings for `fit`: four chains of `draws`, or `full` draws in all."""
        return self.size(
            {"chains": 2, "warmup": 12, "draws": 8}, {"draws": draws}, {"warmup": 1000, "draws": full // 4}
        )

    def backtest(self, name: str, models: Any, returns: pd.DataFrame, days: int, refit: int, **options: Any) -> Any:
        """Of the last `days`. At full size it refits every day, as the papers do."""
        short = {"first": -3, "refit": 3, "warmup": 12, "draws": 8}
        options |= short if self.quick else {"first": -days, "refit": self.size(3, refit, 1)}
        result = torchsv.evaluation.backtest(models, returns, out=self.out / name, scheduler=self.scheduler, **options)
        result.to_csv(self.out / name)
        print(f"\n{name}: {result}", *result.warnings, sep="\n")
        return result

    def jobs(self, name: str, function: Any, jobs: list[Any]) -> list[Any]:
        processes = 1 if self.quick else self.arguments.processes
        return torchsv.runs.run_jobs(function, jobs, self.scheduler, processes=processes, keep=self.out / name)

    def show(self, name: str, table: pd.DataFrame) -> None:
        write_csv(table, self.out / f"{name}.csv")
        print(f"\n{name}\n{table.round(4).to_string()}", flush=True)

    def _file(self, name: str) -> Path:
        if self.arguments.data is None:
            self._parser.error(f"this study needs --data, a folder that holds {name}.csv")
        return self.arguments.data / f"{name}.csv"
