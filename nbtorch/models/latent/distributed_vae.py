"""The distributed VAE: a small VAE for each block of related sensors, so that an alarm has a place.

It follows Merino Ortiz (BSc thesis, Universidad de Valladolid, 2024). The blocks share no weight and their
losses add up, so they train as one VAE with block-diagonal weights. `FusedT2` and `FusedQ` join their
statistics.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

from torch import Tensor

from nbtorch.data.columns import as_names, locate
from nbtorch.data.scaling import Scaling
from nbtorch.errors import ConfigError, DataError, check_positive, listed
from nbtorch.models.base import Explanation, SensorBlock
from nbtorch.models.latent.mrmr import mrmr_blocks, mutual_information
from nbtorch.models.latent.vae import VAE
from nbtorch.parts import State

_REST = "other"


class DistributedVAE(VAE):
    """One VAE for each block of sensors. `latent` and `hidden` apply to each block.

    Args:
        latent, hidden, activation, scaling, bypass, kl_weight: As for `VAE`.
        blocks: Each block's name and sensors; those left over form the block `other`. None finds blocks by
            minimum redundancy and maximum relevance.
        bias: Scales the merit that a sensor needs to join a block that is found.

    Example:
        >>> import nbtorch
        >>> from nbtorch.datasets.simulators import cold_end
        >>> brief = nbtorch.Training(max_epochs=3)
        >>> model = nbtorch.DistributedVAE(blocks={"condenser": ["load", "vacuum"]})
        >>> monitor = nbtorch.Monitor(model, training=brief).fit(cold_end(days=1))
        >>> list(monitor.model_.summary()["blocks"])
        ['condenser', 'other']
    """

    kind = "distributed_vae"
    default_statistics = ("bic_t2", "bic_q")

    names_: list[str]
    members_: dict[str, list[int]]

    def __init__(  # noqa: PLR0913 (released arguments)
        self,
        latent: float | int = 0.9,
        hidden: Sequence[int] | None = None,
        activation: str = "elu",
        scaling: Scaling = "standard",
        bypass: bool = True,
        kl_weight: float = 0.1,
        blocks: Mapping[str, Sequence[str]] | None = None,
        bias: float = 1.0,
    ) -> None:
        super().__init__(latent, hidden, activation, scaling, bypass, kl_weight)
        if blocks is not None and not (isinstance(blocks, Mapping) and blocks and all(blocks.values())):
            raise ConfigError(
                "model.blocks gives each block a name and at least one sensor, such as "
                f"{{pump:[flow,pressure],tank:[level]}}, not {blocks!r}."
            )
        check_positive("model.bias", bias)
        self.blocks = None if blocks is None else {str(name): as_names(blocks[name]) for name in blocks}
        self.bias = bias

    def explain(self, rows: Tensor, state: State) -> tuple[Explanation, State]:
        explanation, state = super().explain(rows, state)
        layout = zip(self.members_.items(), self.latent_sizes_, accumulate(self.latent_sizes_), strict=True)
        blocks = {name: SensorBlock(sensors, slice(end - size, end)) for (name, sensors), size, end in layout}
        return replace(explanation, blocks=blocks), state

    def summary(self) -> dict[str, Any]:
        blocks = {
            name: [self.names_[position] for position in block] for name, block in self.members_.items()
        }
        return super().summary() | {"blocks": blocks}

    def _blocks(self, sensors: Tensor, names: list[str]) -> list[list[int]]:
        self.names_ = names
        if self.blocks is None:
            found = mrmr_blocks(mutual_information(sensors), self.bias)
            self.members_ = {f"block_{number}": block for number, block in enumerate(found, start=1)}
        else:
            self.members_ = _named_blocks(self.blocks, names)
        return list(self.members_.values())


def _named_blocks(blocks: Mapping[str, Sequence[str]], names: list[str]) -> dict[str, list[int]]:
    try:
        members = {name: locate(sensors, names) for name, sensors in blocks.items()}
    except DataError as error:
        raise ConfigError(f"model.blocks may hold judged sensors only, not inputs. {error}") from error
    taken = [position for block in members.values() for position in block]
    if twice := [name for position, name in enumerate(names) if taken.count(position) > 1]:
        raise ConfigError(f"model.blocks names {listed(twice)} more than once. A sensor has one block.")
    if rest := [position for position in range(len(names)) if position not in taken]:
        members[_REST] = members.get(_REST, []) + rest
    return members
