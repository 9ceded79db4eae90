"""TensorBoard, figures and HTML pages."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchsv.report.pages import backtest_page, comparison_page, particles_page

__all__ = ["backtest_page", "comparison_page", "particles_page"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("torchsv.report.pages"), name)  # which is slow to import
