"""A run is replaced whole or not at all, wherever the process that replaces it is killed or fails."""

import errno
import json
import os
import shutil
import signal
import sys
from itertools import count
from pathlib import Path

import pytest
import torch

import torchsv
from tests.cases import simulated
from tests.marks import slow
from torchsv.api import fitting
from torchsv.errors import RunError, SettingsError
from torchsv.runs.folder import directory
from torchsv.runs.sampling import rounds

pytestmark = pytest.mark.filterwarnings("ignore::torchsv.errors.TorchsvWarning", "ignore:.*fork:DeprecationWarning")
RETURNS = simulated("sv", 32, 1)[0]
SHORT = {"chains": 2, "warmup": 3, "threads": 1}
USERS_FILES = ("notes.txt", "report.html", "tensorboard/chain-0/mine.txt")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    torchsv.fit("sv", RETURNS[:30], draws=4, out=folder, **SHORT).update(RETURNS)  # which compiles before any fork
    for name in USERS_FILES:
        (folder / name).write_text("mine")
    return folder


@pytest.fixture
def run(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr(fitting.Dashboard, "_overview", lambda *_: None)


def kill():
    os.kill(os.getpid(), signal.SIGKILL)


def fill_the_disk():
    raise OSError(errno.ENOSPC, "No space left on device")


def struck_at(change, blow, work, folder):
    """Run `work` in a child, with `blow` before its n-th change under `folder`. False if it made fewer changes."""
    if child := os.fork():
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert status in (0, 1, -signal.SIGKILL), "the failure was not reported as a RunError"
        return status != 0
    changes, status = count(), 2

    def watch(event, arguments):
        opens_to_write = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if opens_to_write or event in ("os.rename", "os.remove", "os.rmdir", "os.mkdir"):
            inside = str(arguments[0]).startswith(str(folder)) or not str(arguments[0]).startswith("/")
            if inside and next(changes) == change:
                blow()

    try:
        sys.addaudithook(watch)
        work()
        status = int(next(changes) > change)
    except RunError:
        status = 1
    finally:
        os._exit(status)


def content(fit):
    scores = fit.carried and fit.carried["log_scores"]
    return fit.record.name, fit.inputs.returns.to_csv(), fit.draws().to_csv(), fit.settings, scores


def files(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("step", [7, *slow(1)])
@pytest.mark.parametrize("blow", [kill, fill_the_disk])
def test_an_update_in_place_that_is_struck_at_any_write_leaves_a_whole_run(original, tmp_path, blow, step):
    def update():
        fit.update(RETURNS[30:31], out=folder, overwrite=True)

    fit = torchsv.load(original)
    old, new, outcomes = content(fit), content(fit.update(RETURNS[30:31])), []
    for change in count(step=step):
        folder = shutil.copytree(original, tmp_path / str(change))
        if not struck_at(change, blow, update, folder):
            break
        outcomes.append([old, new].index(content(torchsv.load(folder))))
        assert outcomes[-1] or files(original) <= files(folder)  # the old run still has its checkpoint
        torchsv.load(folder).update(RETURNS[30:31], out=folder, overwrite=True)  # the job is retried
        assert content(torchsv.load(folder)) == new
        own = {".lock", "run.json", "summary.csv", "returns.csv", "inputs.pt", "model.pt", "posterior.pt"}
        assert files(folder) == own | set(USERS_FILES)
    assert min(outcomes.count(0), outcomes.count(1)) > 10 / step


@pytest.mark.slow
def test_a_fit_that_overwrites_and_is_killed_leaves_a_run_that_resumes(original, tmp_path):
    def refit(**where):
        return torchsv.fit("svl", RETURNS, chains=1, warmup=0, draws=4, threads=1, **where)

    old, new, outcomes = content(torchsv.load(original)), content(refit()), []
    for change in count(step=4):  # a file takes three changes, so this meets each kind; an update is struck at all
        folder = shutil.copytree(original, tmp_path / str(change))
        if not struck_at(change, kill, lambda folder=folder: refit(out=folder, overwrite=True), folder):
            break
        outcomes.append(tuple([old, new].index(content(get(folder))) for get in (torchsv.load, torchsv.resume)))
        assert content(torchsv.load(folder)) == [old, new][outcomes[-1][1]]
        assert all((folder / name).read_text() == "mine" for name in USERS_FILES)
    assert outcomes == sorted(outcomes)
    assert set(outcomes) == {(0, 0), (0, 1), (1, 1)}


def test_a_save_that_was_killed_can_be_repeated(original, tmp_path):
    fit, folder = torchsv.load(original), tmp_path / "new"
    assert struck_at(9, kill, lambda: fit.save(folder), folder)
    fit.save(folder)
    assert content(torchsv.load(folder)) == content(fit)


def test_a_run_that_is_replaced_while_it_is_read_is_read_again(run, monkeypatch):
    newer, load_tensors = [torchsv.load(run).update(RETURNS)], directory.load_tensors

    def replace_midway(path):
        if path.name == "posterior.pt" and newer:
            newer.pop().save(run, overwrite=True)
        return load_tensors(path)

    monkeypatch.setattr(directory, "load_tensors", replace_midway)
    assert len(torchsv.load(run).inputs.returns) == 32


def test_another_programs_run_json_is_no_run(tmp_path):
    (tmp_path / "run.json").write_text('{"status": "finished"}')
    with pytest.raises(RunError, match="is not a run"):
        torchsv.fit("sv", RETURNS, out=tmp_path, overwrite=True)
    assert files(tmp_path) == {"run.json"}


@pytest.mark.parametrize("meant", [4, 6, 12])
def test_a_mistaken_extension_is_taken_back(run, meant, monkeypatch):
    def stop(dashboard, progress):
        if progress.iteration >= 12:
            raise KeyboardInterrupt

    with monkeypatch.context() as patched:
        patched.setattr(rounds, "_SHORTEST_ROUND", 0.0)
        patched.setattr(fitting.Dashboard, "__call__", stop)
        with pytest.raises(KeyboardInterrupt):
            torchsv.resume(run, draws=5000)
    with pytest.raises(SettingsError, match="cannot be cut"):
        torchsv.resume(run, draws=3)
    torchsv.resume(run, draws=meant)
    for draws in (None, 13):
        unbroken = torchsv.fit("sv", RETURNS[:30], draws=draws or meant, **SHORT).posterior
        torch.testing.assert_close(torchsv.resume(run, draws=draws).posterior.params, unbroken.params, rtol=0, atol=0)


def test_an_absurd_extension_that_format_1_stored_is_taken_back(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "stored" / "format-1", tmp_path / "run")
    before, manifest = torchsv.load(folder), json.loads((folder / "run.json").read_text())
    manifest["status"], manifest["settings"]["draws"] = "running", 10**9
    (folder / "run.json").write_text(json.dumps(manifest))
    with pytest.raises(SettingsError, match="Give another number"):
        torchsv.resume(folder)
    torchsv.resume(folder, draws=before.posterior.draws)
    assert content(torchsv.resume(folder)) == content(before)


def test_an_absurd_extension_is_refused_and_not_stored(run):
    before = (run / "run.json").read_bytes()
    with pytest.raises(SettingsError, match="at most 10,000,000"):
        torchsv.resume(run, draws=10**9)
    assert (run / "run.json").read_bytes() == before
