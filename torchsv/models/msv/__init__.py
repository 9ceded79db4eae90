from torchsv.models.preset import Preset

PRESETS: dict[str, Preset] = {}
