"""From residuals to alarms: statistics, limits, rules and the confidence region."""
