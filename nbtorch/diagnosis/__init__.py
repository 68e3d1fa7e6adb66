"""From alarms to findings: which sensors show what, since when, and how severe it is."""
