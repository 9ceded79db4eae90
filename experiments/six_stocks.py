"""Chen, Fei and Yu (2025) on their six stocks: Table 5 (evidence), Tables 6 and 7 (forecasts), and appendix G."""

from study import Study

from torchsv.evaluation import compare
from torchsv.models import build

study = Study(__file__, __doc__, ("evidence", "forecasts", "competitors", "msv-dcc", "msvl-dcc", "dcc-forecasts"))
returns = study.returns("six_stocks_returns", 2)
family = [f"msv{leverage}-{name}" for leverage in ("", "l") for name in ("cc", "gft", "chol")]
# Under other priors of Lambda the dcc models have several modes.
tied = {"base": "ksc", "Lambda": build("msv-dcc", returns.shape[1]).named_priors("tied", None)["Lambda"]}

if study.wants("evidence"):
    settings = study.sampling(1000, 20_000) | ({"draws": 100} if study.quick else {})
    names = study.size(["msv-cc"], ["msv-gft"], family)
    fits = {name: study.fit(name, name, returns, priors="ksc", **settings) for name in names}
    study.show("table-5", compare(fits, draws=study.size(16, 128, 2048), scheduler=study.scheduler))
if study.wants("forecasts"):
    baselines = ["garch-dcc-t", "ewma", "historical", "garch-dcc", "garch-bekk", "garch-gft-dcs", "equal-weight"]
    study.backtest("tables-6-7", ["msvl-gft", *baselines], returns, 755, 63, priors="ksc")
if study.wants("competitors"):
    usual = ["msv-cc", "msvl-cc", "msv-gft", "msvl-gft", "msvl-chol"]
    names = study.size(["msv-cc"], usual, [*family, "msv-pairwise", "msvl-pairwise"])
    sampling = study.size({}, {"chains": 4, "draws": 1000}, {})
    study.backtest("competitors", names, returns, 755, 755, priors="ksc", **sampling)
for name in () if study.quick else filter(study.wants, ("msv-dcc", "msvl-dcc")):
    # One batch of four chains fills the kernel's lanes, so two models are quickest side by side, on a core each.
    settings = study.sampling(1000, 20_000) | study.size({}, {"warmup": 150, "draws": "auto"}, {})
    fit = study.fit(name, name, returns, priors=tied, jobs=1, threads=1, **settings)
    study.show(name, fit.summary())
    study.show(f"table-5-{name}", compare([fit], draws=study.size(0, 32, 2048), scheduler=study.scheduler))
if study.wants("dcc-forecasts"):
    # Their particle filters thin the draws out about every month, and each refresh would take minutes.
    sampling = study.size({}, {"chains": 4, "warmup": 150, "draws": 400, "refresh": False}, {})
    names = ["msv-dcc", "msvl-dcc"][: study.size(1, 2, 2)]
    study.backtest("dcc-forecasts", names, returns, 755, 755, priors=tied, **sampling)
