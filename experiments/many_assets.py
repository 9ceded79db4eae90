"""The block and factor models of Chen, Fei and Yu (2025, appendix H), and ours, on 29 Dow stocks, 2006 to 2015."""

from study import Study

SECTORS = {
    "technology": "AAPL CSCO IBM INTC MSFT",
    "finance": "AXP GS JPM TRV",
    "industry": "BA CAT CVX DD GE MMM UTX XOM",
    "consumer": "DIS HD KO MCD NKE PG VZ WMT",
    "health": "JNJ MRK PFE UNH",
}

study = Study(__file__, __doc__, ("common", "block", "factor"))
returns = study.returns("dow29_adjclose_2000_2015", 4)
if study.quick:
    groups, leaders = dict(zip(returns, "aabb", strict=True)), []
else:
    groups, leaders = (
        {asset: name for name, assets in SECTORS.items() for asset in assets.split()},
        ["JPM", "XOM", "PG"],
    )
    returns = returns.loc["2006":, [*leaders, *returns.columns.drop(leaders)]]  # the first assets name the factors

if study.wants("common"):
    fit = study.fit("common", "cmsv-gft-block", returns, options={"groups": groups}, **study.sampling(1000, 20_000))
    study.show("common", fit.summary())
if study.wants("block"):
    usual = {"warmup": 150, "draws": "auto", "compile": True}
    settings = {"priors": "ksc", **study.sampling(2000, 20_000), **study.size({}, usual, {})}
    study.show("block", study.fit("block", "msv-gft-block", returns, options={"groups": groups}, **settings).summary())
if study.wants("factor"):
    settings = {"priors": "ksc", **study.sampling(1400, 20_000), "sampler_options": {"trajectory": 5.0}}
    options = {"factors": len(leaders) or 2}
    study.show("factor", study.fit("factor", "factor-msv-gft", returns, options=options, **settings).summary())
