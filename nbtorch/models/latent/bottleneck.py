"""What the autoencoders share: their sizing, their training, and their explanation of a row.

    h = encoder(x, u)        [T, k]  the latent code, for T2
    e = x - decoder(h, u)    [T, m]  the residual, for Q

x are the scaled sensors and u the inputs, which both halves hear and neither has to reproduce.

A network trained from random weights adds small nonlinear errors, which hide faults in the directions of low
variance that the weighted Q watches. So each half has a linear bypass that starts at the principal axes, and
its layers, whose output starts at zero, learn only what a plane cannot hold.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, get_args

import torch
from torch import Tensor
from torch.nn.functional import pad

from nbtorch.data.healthy import Healthy
from nbtorch.data.scaling import Scaler, Scaling
from nbtorch.errors import ConfigError, check_choice, check_count, check_flag, check_share
from nbtorch.models.base import Explanation, NormalModel
from nbtorch.models.latent.block_layers import ACTIVATIONS, EVERY_BLOCK, NO_BLOCK, Affine, BlockNetwork
from nbtorch.models.latent.standardiser import Standardiser, axes_for_share, principal_axes, usable_rows
from nbtorch.parts import State
from nbtorch.training.recipe import Batch, Recipe
from nbtorch.training.training import Training

_VALIDATION_SHARE = 0.15  # Enough rows to stop by, and most are left to learn from.
_STEPS = 4000  # A few seconds of training, whatever the length of the record.
_LEAST_RANGE = 1e-5  # An input that moves less, in standard deviations, is constant but for rounding.


class Bottleneck(NormalModel):
    """Base of the networks that squeeze a row through a few latent units.

    Attributes:
        latent_sizes_: The number of latent units of each block of sensors. Most models have one block.
    """

    default_statistics: ClassVar[tuple[str | Mapping[str, Any], ...]] = (
        "t2",
        {"kind": "q", "weighted": True},
    )
    recipe = Recipe("adam", {"lr": 0.005})
    outputs_per_unit: ClassVar[int] = 1
    """How many numbers the encoder gives for each latent unit."""

    standardiser_: Standardiser
    encoder_: BlockNetwork
    decoder_: BlockNetwork
    latent_sizes_: list[int]
    sensor_count_: int

    def __init__(
        self,
        latent: float | int = 0.9,
        hidden: Sequence[int] | None = None,
        activation: str = "elu",
        scaling: Scaling = "standard",
        bypass: bool = True,
    ) -> None:
        super().__init__()
        (check_share if isinstance(latent, float) else check_count)("model.latent", latent)
        if hidden is not None and not (isinstance(hidden, list | tuple) and hidden):
            raise ConfigError(f"model.hidden is a list of layer widths, such as [64,32], not {hidden!r}.")
        for width in hidden or ():
            check_count("Each of model.hidden", width)
        check_choice("model.activation", activation, ACTIVATIONS)
        check_choice("model.scaling", scaling, get_args(Scaling))
        check_flag("model.bypass", bypass)
        self.bypass = bypass
        self.latent = latent
        self.hidden = hidden
        self.activation = activation
        self.scaling = scaling

    def learn(self, healthy: Healthy, training: Training) -> None:
        sensors, inputs, blocks = self._measure(healthy)
        scaled = torch.cat([sensors, inputs], dim=1).float()
        cut = len(scaled) - max(round(_VALIDATION_SHARE * len(scaled)), 1)
        preferred = self.recipe
        self.recipe = _recipe(cut)
        try:
            training.run(
                self, (scaled[:cut],), (scaled[cut:],), lambda: self._connect(sensors, inputs, blocks)
            )
        finally:
            self.recipe = preferred
        self.finish(healthy)

    def prepare(self, healthy: Healthy) -> None:
        self._connect(*self._measure(healthy))

    def scaled(self, examples: Tensor) -> Batch:
        sensors, inputs = self.standardiser_(examples.flatten(0, -2))
        return (torch.cat([sensors * self.standardiser_.varies_, inputs], dim=1),)

    def encode(self, rows: Tensor) -> Tensor:
        """The latent code [T, k] of scaled `rows` [T, m + c]."""
        return self.encoder_(rows)[:, : sum(self.latent_sizes_)]

    def error(self, rows: Tensor, latent: Tensor) -> Tensor:
        """The sensors of scaled `rows` [T, m + c], less what the decoder makes of `latent` [T, k]."""
        sensors = rows[:, : self.sensor_count_]
        inputs = rows[:, self.sensor_count_ :]
        return sensors - self.decoder_(torch.cat([latent, inputs], dim=1) if inputs.shape[1] else latent)

    def explain(self, rows: Tensor, state: State) -> tuple[Explanation, State]:
        observed = rows[:, : self.sensor_count_]
        sensors, inputs = self.standardiser_(rows)
        scaled = torch.cat([sensors, inputs], dim=1).to(self.encoder_.layers_[0].bias_.dtype)
        latent = self.encode(scaled)
        error = self.error(scaled, latent)
        missing = observed.isnan()
        unexplained = missing.all(1, keepdim=True)

        def attribute(weight: Tensor) -> Tensor:
            return self.encoder_.input_gradient(scaled, weight)[:, : missing.shape[1]].masked_fill(
                missing, 0.0
            )

        explanation = Explanation(
            observed=observed,
            expected=self.standardiser_.inverse(sensors - error, inputs).masked_fill(unexplained, torch.nan),
            residual=error.masked_fill(missing, torch.nan)[:, None],
            latent=latent.masked_fill(unexplained, torch.nan),
            attribute=attribute,
            reconstruction=partial(self.standardiser_.reconstruction_contributions, rows),
        )
        return explanation, state

    def summary(self) -> dict[str, Any]:
        hidden = [len(layer.bias_) for layer in self.encoder_.layers_][:-1]
        return {"latent_units": sum(self.latent_sizes_), "hidden_units": hidden}

    def _measure(self, healthy: Healthy) -> tuple[Tensor, Tensor, list[list[int]]]:
        """Learn the scaling and the sizes. Returns the scaled sensors and inputs, and the blocks."""
        rows = healthy.rows()[usable_rows(healthy)]
        self.sensor_count_ = len(healthy.sensors)
        self.standardiser_ = Standardiser(self.scaling).fit(rows, self.sensor_count_)
        sensors, inputs = self.standardiser_(rows)
        sensors = sensors * self.standardiser_.varies_
        blocks = self._blocks(sensors, healthy.sensors)
        self.latent_sizes_ = [self._latent_size(sensors[:, block]) for block in blocks]
        return sensors, inputs, blocks

    def _blocks(self, sensors: Tensor, names: list[str]) -> list[list[int]]:
        """The positions of the sensors that share a network."""
        return [list(range(len(names)))]

    def _linear_optimum(self, variances: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What a linear network learns for principal axes of these `variances` [k].

        Returns:
            The encoder's gain [k] on each axis, the decoder's [k], and the encoder's further outputs.
        """
        return torch.ones_like(variances), torch.ones_like(variances), variances[:0]

    def _connect(self, sensors: Tensor, inputs: Tensor, blocks: list[list[int]]) -> None:
        widths = [self.hidden or [max(min(2 * len(block), len(block) + 32), 16)] for block in blocks]
        hidden = [torch.repeat_interleave(torch.tensor(sizes)) for sizes in zip(*widths, strict=True)]
        latent = torch.repeat_interleave(torch.tensor(self.latent_sizes_))
        judged = torch.empty(sensors.shape[1], dtype=torch.int64)
        for number, block in enumerate(blocks):
            judged[block] = number
        # A column that never moved has taught its weights nothing, so it must reach no other sensor.
        judged[~self.standardiser_.varies_] = NO_BLOCK
        given = torch.where(inputs.amax(0) - inputs.amin(0) > _LEAST_RANGE, EVERY_BLOCK, NO_BLOCK)
        into, out_of = self._principal_maps(sensors, blocks, len(given)) if self.bypass else (None, None)
        code = latent.repeat(self.outputs_per_unit)
        self.encoder_ = BlockNetwork(self.activation).connect(
            [torch.cat([judged, given]), *hidden, code], into
        )
        self.decoder_ = BlockNetwork(self.activation).connect(
            [torch.cat([latent, given]), *reversed(hidden), judged], out_of
        )

    def _principal_maps(self, sensors: Tensor, blocks: list[list[int]], inputs: int) -> tuple[Affine, Affine]:
        """The best linear encoder and decoder, from each block's principal axes."""
        variances = []
        axes = []
        for block, size in zip(blocks, self.latent_sizes_, strict=True):
            variance, axis = principal_axes(sensors[:, block])
            variances.append(variance[:size])
            axes.append(sensors.new_zeros(sensors.shape[1], size))
            axes[-1][block] = axis[:, :size]
        loadings = torch.cat(axes, dim=1)
        mean = sensors.mean(0)
        encoding, decoding, further = self._linear_optimum(torch.cat(variances))
        into = (loadings * encoding).T
        return (
            Affine(pad(into, (0, inputs, 0, len(further))), torch.cat([-into @ mean, further])),
            Affine(pad(loadings * decoding, (0, inputs)), mean),
        )

    def _latent_size(self, sensors: Tensor) -> int:
        if isinstance(self.latent, float):
            return axes_for_share(principal_axes(Scaler().fit(sensors)(sensors))[0], self.latent)
        return min(self.latent, sensors.shape[1])


def _recipe(rows: int) -> Recipe:
    """About the same number of steps for a short record as for a long one."""
    batch_size = min(max(rows // 16, 64), 1024)
    epochs = min(max(_STEPS * batch_size // rows, 10), 150)
    # The rate falls to nothing, as the jitter of the last steps would stay in the residual.
    patience = max(epochs // 2, 10)
    return replace(
        Bottleneck.recipe, max_epochs=epochs, batch_size=batch_size, patience=patience, scheduler="cosine"
    )
