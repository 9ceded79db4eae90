import os
import signal

import pandas as pd
import pytest
import torch

import torchsv
from tests.cases import simulated
from torchsv.errors import RunError, TorchsvWarning
from torchsv.evaluation import study_particles
from torchsv.runs import run_jobs
from torchsv.smc import Proposal

pytestmark = pytest.mark.filterwarnings("ignore::torchsv.errors.ConvergenceWarning")
ON_THIS_MACHINE = {
    "host": "127.0.0.1",
    "protocol": "tcp://",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}


def test_kept_results_are_not_run_again_and_studies_are_not_mixed(tmp_path):
    ran = []

    def job(number):
        ran.append(number)
        if len(ran) == 3:
            raise KeyboardInterrupt
        return torch.rand(()) + number

    with pytest.raises(KeyboardInterrupt):
        run_jobs(job, [0, 1, 2, 3], keep=tmp_path)
    resumed = run_jobs(job, [0, 1, 2, 3], keep=tmp_path)
    assert ran == [0, 1, 2, 2, 3]
    assert resumed == run_jobs(job, [0, 1, 2, 3])
    with pytest.raises(RunError, match="other data or settings"):
        run_jobs(job, [5, 1], keep=tmp_path)


@pytest.mark.parametrize("mangled", [True, False])
def test_an_interrupt_arrives_although_compiled_code_mangles_or_drops_it(mangled):
    ran = []

    def job(number):
        ran.append(number)
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt as error:
            if mangled:
                raise SystemError("returned a result with an exception set") from error

    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background shell ignores the signal
    try:
        with pytest.raises(KeyboardInterrupt):
            run_jobs(job, [0, 1])
        assert ran == [0]
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)


def test_a_fit_on_a_cluster_has_the_draws_of_a_local_one():
    from distributed import LocalCluster

    returns, settings = simulated("svl", 40, 1)[0], {"chains": 4, "jobs": 2, "warmup": 3, "draws": 4}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **ON_THIS_MACHINE) as cluster:
        remote = torchsv.fit("svl", returns, scheduler=cluster.scheduler_address, **settings)
    assert remote.draws().equals(torchsv.fit("svl", returns, threads=1, **settings).draws())


def test_jobs_in_other_processes_draw_what_they_draw_in_this_one():
    def job(_):
        return os.getpid(), torch.rand(())

    here, there = (run_jobs(job, range(2), processes=processes) for processes in (1, 2))
    assert os.getpid() not in [pid for pid, _ in there]
    assert [value for _, value in there] == [value for _, value in here]


@pytest.mark.slow
def test_results_do_not_depend_on_where_jobs_run_or_on_a_lost_worker():
    from distributed import LocalCluster

    returns, settings = simulated("svl", 40, 1)[0], {"chains": 4, "jobs": 2, "warmup": 15, "draws": 10}
    local = torchsv.fit("svl", returns, threads=1, **settings)
    assert torchsv.fit("svl", returns, threads=2, **settings).draws().equals(local.draws())

    def replicate(seed):
        model = torchsv.models.build("sv")
        y = model.simulate(300, model.example_params(), seed=seed).observations
        return os.getpid(), torchsv.smc.particle_filter(model, model.example_params(), y).log_likelihood

    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **ON_THIS_MACHINE) as cluster:
        address, ended = cluster.scheduler_address, []
        assert torchsv.fit("svl", returns, scheduler=address, **settings).draws().equals(local.draws())
        studies = [study_particles(local, [8, 16], sweeps=3, scheduler=where).table for where in (None, address)]
        pd.testing.assert_frame_equal(*(table.drop(columns="seconds") for table in studies), check_exact=True)

        def end_a_worker(_, result):
            if not ended:
                ended.append(result[0])
                os.kill(result[0], 9)

        remote = run_jobs(replicate, range(16), address, on_result=end_a_worker)
    assert ended != [os.getpid()]
    assert [value for _, value in remote] == [value for _, value in run_jobs(replicate, range(16))]


def test_a_job_gets_no_more_threads_than_there_are_cores():
    assert run_jobs(lambda _: torch.get_num_threads(), [0], threads=1024) == [os.cpu_count()]


def test_a_particle_study_takes_a_users_proposal_and_is_kept(tmp_path):
    fit = torchsv.fit("sv", simulated("sv", 30, 1)[0], chains=1, warmup=5, draws=5)
    own, again, named = (
        study_particles(fit, [20], proposals=[proposal], repeats=4, sweeps=2, keep=keep).table
        for proposal, keep in [(Proposal(), tmp_path), (Proposal(), tmp_path), ("bootstrap", None)]
    )
    assert own.equals(again)  # seconds included
    assert own["proposal"].tolist() == ["Proposal"]
    assert own["log_likelihood"].equals(named["log_likelihood"])


def test_results_kept_without_a_record_of_their_code_are_set_aside_and_computed_again(tmp_path):
    torch.save({"job": "a fingerprint of format 1", "result": 7}, tmp_path / "job-00000.pt")
    with pytest.warns(TorchsvWarning, match="computed again"):
        assert run_jobs(abs, [-1, -2], keep=tmp_path) == [1, 2]
    assert torch.load(tmp_path / "format-1" / "job-00000.pt")["result"] == 7
    assert run_jobs(abs, [-1, -2], keep=tmp_path) == [1, 2]
