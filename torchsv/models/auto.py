"""The name "auto", which stands for the model that forecasts best for data of a given size."""

from torchsv.models.presets import PRESETS

AUTO = "auto"
AUTO_OPTIONS = ("groups",)
MOST_FOR_FULL_GFT = 8  # assets, beyond which the pairs are too many to be worth a series each
MOST_FOR_BLOCKS = 40  # assets, beyond which a few blocks are too coarse


def pick_model(assets: int, *, realized: bool = False, covariates: bool = False, groups: bool = False) -> str:
    """Return the name of the model for this number of assets, which uses whichever further inputs there are."""
    regressors = "arx-" if covariates else ""
    if assets == 1:
        return f"{regressors}svlt"
    if assets > MOST_FOR_BLOCKS and not (realized or groups):
        return f"{regressors}cmsv-pc"
    block = "-block" if groups or assets > MOST_FOR_FULL_GFT else ""
    return f"{regressors}{'r' if realized else ''}cmsv-gft{block}"


def options_of(name: str) -> tuple[str, ...]:
    """Return the options that a name takes. An unknown name takes none."""
    return AUTO_OPTIONS if name == AUTO else PRESETS[name].options if name in PRESETS else ()
