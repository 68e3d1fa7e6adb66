"""What turns a predictor into a forecaster: a regular clock, the calendar, folds and intervals."""
