"""A row of a family's table of named models."""

from collections.abc import Callable
from typing import NamedTuple

from torchsv.core.returns import ReturnsModel


class Preset(NamedTuple):
    """`build(assets, **options)` makes the model. Options are plain JSON values, since runs store them."""

    description: str
    build: Callable[..., ReturnsModel]
    options: tuple[str, ...] = ()
