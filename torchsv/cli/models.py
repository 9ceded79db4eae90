"""torchsv models."""

from typing import Annotated

import typer

from torchsv.cli import common

OVERVIEW = """\
Which to pick
  To forecast             auto, which picks from these by the data, and says so
  One series              svlt; svl has normal tails, and svlj has jumps
  Several assets          cmsv-gft, or cmsv-gft-block for more than 8
  Hundreds of assets      cmsv-pc, which auto picks for more than 40
  Realized covariances    rcmsv-gft, rcmsv-gft-block or fmrsv (--realized FILE)
  Lags or covariates      arx-svlt, arx-cmsv-gft (--covariates FILE)
  Then see torchsv compare and torchsv backtest.

Univariate     [arx-][ma]sv[m][l][t|j]      several columns are independent
Multivariate   [arx-][r]msv[l|x][t|j]-CORRELATION
Common factors [arx-][r]cmsv-gft[-block]    with leverage and heavy tails
               [arx-]cmsv-pc                the same, by principal components
  l     leverage                 x   leverage across assets
  t     Student tails            j   jumps in returns
  m     volatility in the mean   ma  moving-average errors
  r     realized measures (--option two_stage=true fixes their biases first)
  arx-  regressors in the mean (--option lags=L, by default 1)

CORRELATION
  gft         each pair moves, by the generalised Fisher transformation
  gft-equi    the same, with one persistence and one variance for all pairs
  gft-block   pairs move by groups of assets (--groups FILE, or else clusters)
  gft-factor  pairs move with a few factors (--option factors=K)
  cc          constant
  chol        a moving Cholesky factor; depends on the order of the assets
  dcc         inverse-Wishart dynamics; --priors tied keeps it to one mode
  pairwise    each pair fitted apart; it has no evidence

Factor         their cost is linear in the assets (--option factors=K)
  factor-msv-gft    factors with moving correlations, and constant noise
  fmsv              factors and noise with their own volatility (--index FILE)
  fmrsv, fmrsv-nl   with realized covariances, with and without leverage
Wishart        war-sv, a Wishart autoregression (--option order=K)

Not every combination has a name: torchsv models --all lists those that do,
and torchsv models TEXT those that hold the text. torchsv.models.SV composes
the others in Python."""


def models(
    containing: Annotated[str, typer.Argument(metavar="[TEXT]", help="List the names that hold this text.")] = "",
    csv: common.Csv = False,
    every: Annotated[bool, common.option("List every name.", None, None, "--all")] = False,
) -> None:
    """Show the families of models and which to pick, or list their names."""
    if not (containing or csv or every):
        typer.echo(OVERVIEW)
        return
    import pandas as pd

    from torchsv.models.registry import presets

    rows = [(name, p.description, " ".join(p.options)) for name, p in presets().items() if containing.lower() in name]
    if csv:
        common.show(pd.DataFrame(rows, columns=["model", "description", "options"]), csv)
        return
    for name, description, options in rows:
        typer.echo(f"{name:20}{description}{f' (options: {options})' if options else ''}")
