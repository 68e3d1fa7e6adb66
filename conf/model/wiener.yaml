# Prediction-detection: finds small, growing events in correlated noise, and ignores spikes and decays.
_target_: nbtorch.Wiener
horizon: null  # rows predicted at once, and so the detectors' window; null is 6, or a forecaster's horizon
orders: [1, 2, 15]  # candidates for the number of past rows; a larger one must be 5 % better on held-out rows
nonlinearities: [direct, hermite]  # candidates, kept only if better on held-out rows; also hermite_moments, or []
pooling: similar  # which cells share a predictor: similar, all or none
