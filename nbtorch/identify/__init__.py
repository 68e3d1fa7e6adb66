"""Finding a model's lags and size, and testing its residuals."""
