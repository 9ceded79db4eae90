"""From users' files to returns, covariates and realized covariances."""

from torchsv.data.example import example_returns
from torchsv.data.export import write_csv
from torchsv.data.intraday import realized_covariance
from torchsv.data.realized import read_realized
from torchsv.data.returns import Returns, read_returns
from torchsv.data.series import read_series

__all__ = [
    "Returns",
    "example_returns",
    "read_realized",
    "read_returns",
    "read_series",
    "realized_covariance",
    "write_csv",
]
