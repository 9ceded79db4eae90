import signal
import subprocess
import sys
import time

import pytest
import torch

import torchsv
from tests.cases import simulated
from tests.marks import slow
from torchsv.errors import RunError
from torchsv.runs import storage
from torchsv.runs.sampling import rounds

pytestmark = pytest.mark.filterwarnings("ignore::torchsv.errors.ConvergenceWarning")


def assert_same(first, second):
    for name in ("params", "paths", "last_state", "moments", "info"):
        torch.testing.assert_close(getattr(first.posterior, name), getattr(second.posterior, name), rtol=0, atol=0)


@pytest.fixture
def run(tmp_path):
    torchsv.fit("sv", simulated("sv", 30, 1)[0], chains=2, warmup=5, draws=5, out=tmp_path / "run")
    return tmp_path / "run"


@pytest.mark.parametrize(("sampler", "particles"), [("hmc", None), ("pgas", 5), ("pmmh", 10), *slow(("hmc+pgas", 5))])
def test_stopping_after_every_sweep_and_extending_changes_no_draw(sampler, particles, tmp_path, monkeypatch):
    returns = simulated("svl", 25, 1)[0]
    settings = {"sampler": sampler, "particles": particles, "chains": 2, "warmup": 30}
    unbroken = torchsv.fit("svl", returns, draws=8, **settings)
    monkeypatch.setattr(rounds, "_SHORTEST_ROUND", 0.0)
    torchsv.fit("svl", returns, draws=3, out=tmp_path, **settings)
    assert_same(torchsv.resume(tmp_path, draws=8), unbroken)
    assert_same(torchsv.load(tmp_path), unbroken)


@pytest.mark.parametrize(
    ("warmup", "draws", "blows"),
    [
        (5, 150, [(1, signal.SIGKILL)]),
        *slow((80, 300, [(1, signal.SIGKILL), (70, signal.SIGINT), (150, signal.SIGKILL)])),
    ],
)
def test_a_fit_that_is_killed_and_interrupted_resumes_to_the_same_draws(warmup, draws, blows, tmp_path):
    returns, folder = simulated("svl", 100, 1)[0], tmp_path / "run"
    returns.to_csv(tmp_path / "r.csv")
    program = [
        sys.executable,
        "-c",
        "import torchsv.runs.sampling.rounds as r, torchsv.cli as c; "
        "r._LONGEST_ROUND = r._SHORTEST_ROUND = 0.1; c.main()",
    ]
    command = [
        "fit",
        tmp_path / "r.csv",
        "--out",
        folder,
        "--chains",
        "2",
        "--warmup",
        str(warmup),
        "--draws",
        str(draws),
        "--threads",
        "1",
    ]

    def reached():
        checkpoint = folder / "checkpoint.pt"
        return torch.load(checkpoint)[0]["chains"]["iteration"] if checkpoint.exists() else 0

    for point, how in blows:
        with subprocess.Popen(
            program + command,
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as process:
            goal = max(point, reached() + 1)
            while reached() < goal:
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.02)
            with pytest.raises(RunError, match="in use"):
                torchsv.resume(folder)
            process.send_signal(how)
            assert ("torchsv resume" in process.stderr.read()) == (how == signal.SIGINT)
        with pytest.raises(RunError, match="has not finished"):
            torchsv.load(folder)
        command = ["resume", folder]
    unbroken = torchsv.fit("svl", torchsv.data.read_returns(tmp_path / "r.csv"), chains=2, warmup=warmup, draws=draws)
    assert_same(torchsv.resume(folder), unbroken)


def test_a_full_disk_leaves_the_run_whole(run, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before, right = torchsv.load(run), storage.os.fsync
    for successes in range(1, 4):
        calls = iter([right] * successes)
        monkeypatch.setattr(storage.os, "fsync", lambda file, calls=calls: next(calls, full)(file))
        with pytest.raises(RunError, match="No space left"):
            torchsv.resume(run, draws=9)
        assert torchsv.load(run).draws().iloc[:5].equals(before.draws().iloc[:5])
    monkeypatch.undo()
    assert_same(torchsv.resume(run), torchsv.fit("sv", before.inputs.returns, chains=2, warmup=5, draws=9))


def test_nothing_is_overwritten_unasked(run):
    returns, notes = simulated("sv", 30, 1)[0], run / "notes" / "mine.txt"
    notes.parent.mkdir()
    notes.write_text("keep")
    with pytest.raises(RunError, match="already holds a run"):
        torchsv.fit("sv", returns, out=run)
    with pytest.raises(RunError, match="is not a run"):
        torchsv.fit("sv", returns, out=notes.parent, overwrite=True)
    assert torchsv.fit("svl", returns, chains=1, warmup=0, draws=4, out=run, overwrite=True).record.name == "svl"
    assert notes.read_text() == "keep"
