"""What can be said of a plant's component in one row, coded so that the graver finding is the larger."""

FINDINGS = (
    ("stopped", ""),
    ("unscored", ""),
    ("normal", ""),
    ("unknown", "external"),
    ("unknown", "incoming"),
    ("unknown", "fed_back"),
    ("fault", "incoming"),
    ("fault", "internal"),
)
"""Every pair of state and origin, the gravest last. A component takes the gravest of all that it contains."""

STOPPED, UNSCORED, NORMAL, EXTERNAL, DISTURBED, FED_BACK, INCOMING, INTERNAL = range(len(FINDINGS))


def contains(path: str, other: str) -> bool:
    """Whether the component `other` is the one at `path`, or a part of it."""
    return other == path or other.startswith(f"{path}/")
