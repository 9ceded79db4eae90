"""Filters and the GFT as parts of neural networks and of Pyro models."""

from torchsv.nn.filter import ParticleFilter, StreamingFilter
from torchsv.nn.layers import CorrelationLayer, CovarianceLayer, GFTTransform
from torchsv.nn.pyro_models import gft_prior, likelihood_factor, sample_parameters

__all__ = [
    "CorrelationLayer",
    "CovarianceLayer",
    "GFTTransform",
    "ParticleFilter",
    "StreamingFilter",
    "gft_prior",
    "likelihood_factor",
    "sample_parameters",
]
