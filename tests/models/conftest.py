import pytest

from torchsv.evaluation.tracking.tracker import Tracker


@pytest.fixture
def fitted_models(monkeypatch):
    """The model of each window of a backtest that runs in this process, in the order of the fits."""
    models, start = [], Tracker.start

    def recording(model, *arguments):
        models.append(model)
        return start(model, *arguments)

    monkeypatch.setattr(Tracker, "start", recording)
    return models
