"""The orthonormal discrete cosine transform, by one real FFT of the same length (Makhoul 1980)."""

import math

import torch
from torch import Tensor


class CosineBasis:
    """Transforms along the last dimension, between `length` days and `size` slots.

    Coefficients stay in the order in which the FFT leaves them, (0, -, 1, T-1, 2, T-2, ...), which saves a
    pass. One or two slots are unused and hold zero; `used` is one elsewhere.
    """

    def __init__(self, length: int, like: Tensor) -> None:
        self.length, self.size = length, 2 * (length // 2 + 1)
        low = torch.arange(length // 2 + 1, dtype=torch.float64)
        twiddle = torch.polar(torch.full_like(low, math.sqrt(2)), -math.pi * low / (2 * length))
        used = torch.ones(self.size)
        twiddle[0], used[1] = 1, 0
        if length % 2 == 0:
            twiddle[-1], used[-1] = 1, 0
        frequency = torch.stack([low, length - low], -1).flatten()
        self.cosines = torch.cos(math.pi * frequency / length).to(like)
        self.used = used.to(like)
        self._twiddle = (twiddle / math.sqrt(length)).to(like.device, like.dtype.to_complex())
        self._untwiddle = (1 / twiddle / math.sqrt(length)).to(self._twiddle)
        days = torch.arange(length)
        order = torch.cat([days[::2], days[1::2].flip(0)])
        self._order, self._unorder = order.to(like.device), order.argsort().to(like.device)

    def forward(self, x: Tensor) -> Tensor:
        spectrum = torch.fft.rfft(x.gather(-1, self._order.expand_as(x))).mul_(self._twiddle)
        return torch.view_as_real(spectrum).flatten(-2)

    def inverse(self, coefficients: Tensor) -> Tensor:
        spectrum = torch.view_as_complex(coefficients.unflatten(-1, (-1, 2))) * self._untwiddle
        shuffled = torch.fft.irfft(spectrum, self.length, norm="forward")
        return shuffled.gather(-1, self._unorder.expand_as(shuffled))
