"""Wishart autoregressive stochastic volatility."""

from torchsv.models.preset import Preset
from torchsv.models.wishart.model import WishartSV

PRESETS = {"war-sv": Preset("Wishart autoregressive SV of order K", WishartSV, ("order",))}
