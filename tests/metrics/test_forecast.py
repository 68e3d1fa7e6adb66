import numpy as np
import pytest
import torch
from sklearn import metrics as reference

from nbtorch.errors import DataError
from nbtorch.metrics.forecast import forecast_metrics, score_forecast


@pytest.fixture
def points():
    random = np.random.default_rng(0)
    series = 5 + random.normal(size=201).cumsum() * 0.1
    return 0.9 * series[1:] + 0.05 * random.normal(size=200), series[1:], series[:-1]


def test_the_eleven_agree_with_scikit_learn_and_numpy(points):
    forecast, observed, naive = points
    mse, correlation = reference.mean_squared_error(observed, forecast), np.corrcoef(observed, forecast)[0, 1]
    assert score_forecast(*points, parameters=3) == pytest.approx(
        {
            "mse": mse,
            "rmse": mse**0.5,
            "mae": reference.mean_absolute_error(observed, forecast),
            "standard_error_percent": 100 * mse**0.5 / observed.mean(),
            "correlation": correlation,
            "squared_correlation": correlation**2,
            "efficiency": reference.r2_score(observed, forecast),
            "relative_variance": 1 - reference.r2_score(observed, forecast),
            "persistence_index": 1 - mse / reference.mean_squared_error(observed, naive),
            "aic": np.log(mse) + 6 / 200,
            "bic": np.log(mse) + 3 * np.log(200) / 200,
        }
    )


@pytest.mark.parametrize(
    ("mse", "parameters", "aic", "bic"), [(0.00245, 100, -0.528, -0.546), (0.0221, 1, -1.635, -1.635)]
)
def test_base_ten_gives_the_published_criteria(mse, parameters, aic, bic):
    observed = torch.linspace(0, 1, 96)
    scores = forecast_metrics(parameters, base=10)(observed + mse**0.5, observed)
    assert (float(scores["aic"]), float(scores["bic"])) == pytest.approx((aic, bic), abs=1e-3)


def test_batches_and_missing_points_change_nothing(points):
    metrics = forecast_metrics(3)
    for batch in torch.tensor(np.array(points)).split(70, dim=1):
        metrics.update(*batch)
    metrics.update(*torch.tensor([[np.nan, 1.0], [1.0, np.nan], [0.0, 0.0]]))
    assert {k: float(v) for k, v in metrics.compute().items()} == pytest.approx(score_forecast(*points, 3))


def test_what_is_undefined_is_nan(points):
    assert np.isnan(score_forecast(*points[:2])["persistence_index"])
    assert np.isnan(list(score_forecast([np.nan], [1.0], [1.0], 2).values())).all()


def test_shapes_are_not_broadcast(points):
    with pytest.raises(DataError, match="one shape"):
        score_forecast(points[0][:, None], points[1])
