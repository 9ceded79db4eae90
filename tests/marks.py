import pytest


def slow(*cases):
    """Mark some cases of a parametrised test as slow. A tuple holds the several arguments of one case."""
    return [pytest.param(*(case if isinstance(case, tuple) else [case]), marks=pytest.mark.slow) for case in cases]
