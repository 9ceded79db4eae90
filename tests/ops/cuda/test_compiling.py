"""Each fused kernel is compiled to machine code, and launched, by the code that would do so on a card.

Only the driver is replaced. It names a compute capability, and notes what it is asked to launch.
"""

import ctypes
import re
from contextlib import nullcontext
from functools import cache
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import torch

from tests.marks import slow
from tests.ops.cuda.host import compile_for_host
from tests.ops.cuda.kernels import KERNELS, check
from torchsv.ops.cuda import gft, launching

pytest.importorskip("numba_cuda")

STREAM = 0xABC0
LONG_TO_COMPILE = ("gft", "gft backward", "eigh", "transport backward")


@pytest.fixture
def driver(monkeypatch, tmp_path):
    from numba import cuda
    from numba.cuda import codegen, dispatcher
    from numba.cuda.core import config
    from numba.cuda.cudadrv import devices

    card = SimpleNamespace(compute_capability=(8, 0), launches=[])
    for owner, name, value in [
        (dispatcher, "get_current_device", lambda: card),
        (devices, "get_context", lambda *_: SimpleNamespace(device=card)),
        (codegen.CUDACodeLibrary, "get_cufunc", lambda library: Mock(kernel=library)),
        (dispatcher, "launch", lambda *arguments: card.launches.append(arguments)),
        (config, "CACHE_DIR", str(tmp_path)),
        (cuda, "external_stream", lambda handle: cuda.cudadrv.driver.Stream(handle, external=True)),
        (torch.cuda, "device", nullcontext),
        (torch.cuda, "current_stream", lambda: SimpleNamespace(cuda_stream=STREAM)),
    ]:
        monkeypatch.setattr(owner, name, value)
    launching._compiled.cache_clear()
    yield card
    launching._compiled.cache_clear()


def launch_example(name, dtype=torch.float64, p=6):
    """Launch a kernel on the first example of its check, and return that example."""
    fused = KERNELS[name][0]
    like = torch.empty(p * (p - 1) // 2, dtype=dtype)
    arguments = next(iter(fused.examples(like, lambda *shape: torch.rand(shape, dtype=dtype))))
    fused.run(*arguments)
    return arguments


def assert_compiles_and_launches(driver, name, **options):
    first = launch_example(name, **options)[0]
    ((stream, _, library, *passed),) = driver.launches
    assert int(stream.handle) == STREAM
    for capability in (8, 0), (9, 0):
        assert library.get_cubin(cc=capability).code.startswith(b"\x7fELF")
    declared = re.search(r"\.entry [^(]+\(([^)]*)\)", library.get_asm_str())[1]
    widths = [int(bits) // 8 for bits in re.findall(r"\.param \.[ufb](\d+)", declared)]
    assert [1 if isinstance(value, bool) else ctypes.sizeof(value) for value in passed] == widths
    assert [value.value for value in passed[2:5]] == [first.numel(), first.element_size(), first.data_ptr()]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [*(name for name in KERNELS if name not in LONG_TO_COMPILE), *slow(*LONG_TO_COMPILE)])
def test_the_kernel_compiles_for_sm_80_and_sm_90_and_gets_its_arguments(driver, name):
    assert_compiles_and_launches(driver, name, p=2)  # the quickest to compile


@pytest.mark.slow
@pytest.mark.parametrize("p", [6, gft.LARGEST])
@pytest.mark.parametrize("name", ["gft", "gft backward"])
def test_larger_matrices_compile(driver, name, p):
    assert_compiles_and_launches(driver, name, p=p)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, torch.float64) for name in KERNELS] + [(name, torch.float32) for name in KERNELS if "gft" not in name],
    ids=str,
)
def test_the_compiled_code_equals_the_reference_when_the_cpu_runs_it(driver, monkeypatch, name, dtype):
    compiled = cache(compile_for_host)

    def launch(_stream, config, library, *arguments):
        compiled(library)(config.grid[0], config.block[0], arguments)

    monkeypatch.setattr("numba.cuda.dispatcher.launch", launch)
    monkeypatch.setattr(launching, "MOST_THREADS", 64)  # each is a Python thread
    check(name, dtype=dtype)


def test_compiled_code_is_launched_again_from_the_disk(driver, monkeypatch):
    launch_example("information")
    launching._compiled.cache_clear()
    monkeypatch.setattr("numba.cuda.dispatcher.compile_cuda", None)
    launch_example("information")
    fresh, stored = driver.launches
    assert len(stored) == len(fresh)
