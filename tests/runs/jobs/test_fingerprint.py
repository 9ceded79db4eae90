"""Kept results are returned to the study that made them, in any process, and to no other."""

import os
import subprocess
import sys

import pytest

from torchsv.errors import RunError
from torchsv.runs import run_jobs

# Each defines `job`, whose results depend on K.
STUDIES = {
    "body": "def job(x): return x * K",
    "lambda": "job = lambda x: [x * K for _ in range(1)][0]",
    "closure": "def times(k): return lambda x: x * k\njob = times(K)",
    "closure over a list": "def times(k): return lambda x: x * k[0]\njob = times([K])",
    "default": "def job(x, *, k=K): return x * k",
    "global": "k = K\ndef job(x): return x * k",
    "helper": "def helper(n): return helper(n - 1) if n else K\ndef job(x): return x * helper(2)",
    "cached helper": "import functools\n@functools.cache\ndef k(): return K\ndef job(x): return x * k()",
    "decorated": "import torch\n@torch.no_grad()\ndef job(x): return x * K",
    "partial": "import functools, operator\njob = functools.partial(operator.mul, K)",
    "method": "class A:\n def run(self, x): return x * self.k\n k = property(lambda self: K)\njob = A().run",
    "private attribute": "class A:\n def __call__(self, x): return x * self._k\njob = A(); job._k = K",
    "module's attribute": "import torch\nm = torch.nn.Identity(); m.k = K\ndef job(x): return x * m.k",
    "tensor": "import torch\nk = torch.full((2, 5000), 1.0).T; k[2500] = K\ndef job(x): return x * int(k.max())",
    "distribution": "import torch\nd = torch.distributions.Normal(K, 1.0)\ndef job(x): return x * int(d.mean)",
    "view": "k = {'a': K}.values()\ndef job(x): return x * sum(k)",
    "table": "import pandas\nk = pandas.DataFrame({'a': [K]})\ndef job(x): return x * int(k.a[0])",
}


def define(source, factor):
    names = {"__name__": "__main__"}
    exec(source.replace("K", str(factor)), names)
    return names["job"]


@pytest.mark.parametrize("source", STUDIES.values(), ids=STUDIES)
def test_results_of_other_code_are_never_returned(source, tmp_path):
    assert run_jobs(define(source, 2), [1, 2], keep=tmp_path) == [2, 4]
    assert run_jobs(define(f"\n# moved down\n{source}", 2), [1, 2, 3], keep=tmp_path) == [2, 4, 6]
    with pytest.raises(RunError, match="other code"):
        run_jobs(define(source, 100), [1, 2], keep=tmp_path)


SCRIPT = """
import logging, threading, warnings
from random import random
from numpy.random import normal
import scipy.stats, torch, torchsv, helpers

warnings.simplefilter("ignore")
NAMES, LOCK, LOG, LAW, memo = {"a", "b", "c"}, threading.Lock(), logging.getLogger("study"), scipy.stats.t(5), {}

class Mine(torchsv.models.LinearGaussian):
    def emission(self, params, x, context):
        return super().emission(params, x * helpers.scale(), context)

def job(model):
    print("ran")
    memo["used"] = random(), normal(), LAW.rvs(), LOCK.locked(), LOG.name, len(NAMES), "a" in {"a", "z"}
    return model.simulate(5).observations

torchsv.runs.run_jobs(job, [Mine(), torchsv.models.build("msvl-gft", 2)], keep="kept")
print("done")
"""


@pytest.mark.slow
def test_a_study_resumes_in_a_new_process_until_a_module_of_its_own_changes(tmp_path):
    def run(scale, hash_seed):
        (tmp_path / "helpers.py").write_text(f"def scale(): return {scale}")
        settings = os.environ | {"PYTHONHASHSEED": hash_seed, "PYTHONDONTWRITEBYTECODE": "1"}
        return subprocess.run([sys.executable, "study.py"], cwd=tmp_path, env=settings, capture_output=True, text=True)

    (tmp_path / "study.py").write_text(SCRIPT)
    assert run(1, "1").stdout.split() == ["ran", "ran", "done"]
    assert run(1, "2").stdout.split() == ["done"]
    assert "other code" in run(2, "1").stderr
