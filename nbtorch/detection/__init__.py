"""From residuals to alarms: statistics, charts, limits, rules and events."""
