"""The blocks of a distributed monitor among its scores."""

from collections.abc import Mapping
from typing import Any


def block_parts(about: Mapping[str, Any]) -> dict[str, list[str]]:
    """The columns of the scores that hold the statistics of each block in a monitor's summary."""
    blocks = about.get("blocks", {})
    owners = sorted(blocks, key=len, reverse=True)  # `pump_2_q` belongs to `pump_2`, not to `pump`.
    parts = [name for name in about["limits"] if name not in ("score", *about["statistics"])]
    owner = {part: next((block for block in owners if part.startswith(f"{block}_")), None) for part in parts}
    return {block: own for block in blocks if (own := [part for part in parts if owner[part] == block])}
