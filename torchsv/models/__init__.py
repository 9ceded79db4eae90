"""The built-in models."""

from torchsv.models.linear_gaussian import LinearGaussian
from torchsv.models.registry import build

__all__ = ["LinearGaussian", "build"]
