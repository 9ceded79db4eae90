"""The parts from which `torchsv.models.SV` is composed.

| Argument | Parts |
| --- | --- |
| `mean` | A list of `Constant`, `InMean`, `MovingAverage` and `Regressors` |
| `volatility` | `AR1`, with the leverage `Own` or `Cross`, or with none |
| `correlation` | `Independent`, `ConstantCorrelation`, `GFT`, `BlockGFT`, `FactoredGFT`, `Cholesky` or `DCC` |
| | `PrincipalComponents`, for hundreds of assets |
| `shocks` | `Normal`, `Student`, `WhitenedStudent` or `Jumps` |
| `measures` | `Realized`, or none |
| `common` | A list of `CommonVolatility` and `CommonCorrelation` |

To write a part of your own, subclass `MeanTerm` or `Shocks`.
"""

from torchsv.models.parts.common import CommonCorrelation, CommonVolatility
from torchsv.models.parts.correlation.base import Independent
from torchsv.models.parts.correlation.cholesky import Cholesky
from torchsv.models.parts.correlation.dcc import DCC
from torchsv.models.parts.correlation.fisher import GFT, BlockGFT, ConstantCorrelation, FactoredGFT
from torchsv.models.parts.correlation.principal import PrincipalComponents
from torchsv.models.parts.jumps import Jumps
from torchsv.models.parts.leverage import Cross, Own
from torchsv.models.parts.mean import Constant, InMean, MeanTerm, MovingAverage
from torchsv.models.parts.measures import Realized
from torchsv.models.parts.regressors import Regressors
from torchsv.models.parts.shocks import Normal, Shocks, Student
from torchsv.models.parts.volatility import AR1
from torchsv.models.parts.whitened import WhitenedStudent

__all__ = [
    "AR1",
    "DCC",
    "GFT",
    "BlockGFT",
    "Cholesky",
    "CommonCorrelation",
    "CommonVolatility",
    "Constant",
    "ConstantCorrelation",
    "Cross",
    "FactoredGFT",
    "InMean",
    "Independent",
    "Jumps",
    "MeanTerm",
    "MovingAverage",
    "Normal",
    "Own",
    "PrincipalComponents",
    "Realized",
    "Regressors",
    "Shocks",
    "Student",
    "WhitenedStudent",
]
