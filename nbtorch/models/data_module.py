"""A table of healthy operation as a LightningDataModule, for a Trainer of the user's own."""

from collections.abc import Sequence
from typing import Any

import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader, TensorDataset

from nbtorch.data.columns import as_names, numeric_values
from nbtorch.data.healthy import Healthy
from nbtorch.data.preparation import choose_columns, training_values
from nbtorch.data.runs import Clock, Tables, as_frame
from nbtorch.data.scaling import Scaler
from nbtorch.errors import ConfigError, DataError, check_count, check_share
from nbtorch.training.recipe import Batch


class HealthyDataModule(LightningDataModule):
    """Splits a record in time, and serves it in the form that the Trainer's model takes.

    A model of normal gets rows, or windows that cross no gap, in physical units. An approximator gets
    standardised `(inputs, targets)` of the complete rows.

    Args:
        normal: Healthy data: a DataFrame, or a list of them if they are separate runs.
        inputs, target: The roles of the columns, as for `Monitor`.
        test: Further data, for `trainer.test` and `trainer.predict`. None takes the validation rows.
        validation_share: The share at the end of `normal` that is not trained on. The default is the most
            that a `Monitor` keeps for its limits, so the same record can then go to `Monitor.fit`.
        batch_size: Examples a step. None is all of them, as Levenberg-Marquardt needs.
        num_workers: For the DataLoaders.

    Attributes:
        training_record: The rows that are trained on.
        scaler: Their standardisation, of the targets and then the inputs.

    Example:
        >>> import nbtorch
        >>> from nbtorch.datasets.simulators import condenser
        >>> data = nbtorch.HealthyDataModule(condenser(days=1), inputs="load")
        >>> len(data.training_record), data.training_record.inputs
        (864, ['load'])
    """

    def __init__(  # noqa: PLR0913 (released arguments)
        self,
        normal: Tables,
        *,
        inputs: str | Sequence[str] | None = None,
        target: str | Sequence[str] | None = None,
        test: Tables | None = None,
        validation_share: float = 0.4,
        batch_size: int | None = 64,
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        check_share("validation_share", validation_share)
        check_count("batch_size", 1 if batch_size is None else batch_size)
        check_count("num_workers", num_workers, least=0)
        self.batch_size = batch_size
        self.num_workers = num_workers
        frame = as_frame(normal)
        sensors, given = choose_columns(frame, as_names(target), as_names(inputs))
        clock = Clock.of(frame.index)

        def record(values: Any, index: Any) -> Healthy:
            return Healthy([torch.from_numpy(values[run]) for run in clock.runs(index)], sensors, given)

        whole = record(training_values(frame, sensors + given), frame.index)
        self.training_record, self._validation = whole.split(validation_share)
        self._test = self._validation
        if test is not None:
            frame = as_frame(test)
            clock.check(frame.index)
            self._test = record(numeric_values(frame, sensors + given), frame.index)
        self.scaler = Scaler().fit(self.training_record.rows())

    def train_dataloader(self) -> DataLoader:
        return self._loader(self._examples(self.training_record, "training"), shuffle=True)

    def val_dataloader(self) -> DataLoader:
        return self._loader(self._examples(self._validation, "validation"))

    def test_dataloader(self) -> DataLoader:
        return self._loader(self._examples(self._test, "test"))

    def predict_dataloader(self) -> DataLoader:
        """One batch for each unbroken run, so that the predictions, end to end, match the table's rows."""
        runs: Any = [(run,) for run in self._test.runs]
        if not self._is_for_model_of_normal():
            runs = [self._pair(run) for run in self._test.runs]
        return DataLoader(runs, batch_size=None)

    def _is_for_model_of_normal(self) -> bool:
        if self.trainer is None:
            raise ConfigError("The examples depend on the model. Give this data module to a Trainer.")
        return hasattr(self.trainer.lightning_module, "explain")

    def _examples(self, record: Healthy, role: str) -> Batch:
        if self._is_for_model_of_normal():
            model: Any = self.trainer and self.trainer.lightning_module
            examples: Batch = (model.examples(record),)
        else:
            rows = record.rows()
            examples = self._pair(rows[rows.isfinite().all(1)])
        if not len(examples[0]):
            raise DataError(f"The {role} rows hold no complete example. Give a longer record.")
        return examples

    def _pair(self, rows: torch.Tensor) -> Batch:
        if not self.training_record.inputs:
            raise ConfigError("An approximator needs to know what to predict. Name it in target.")
        targets, inputs = self.scaler(rows).float().tensor_split([len(self.training_record.sensors)], dim=1)
        return inputs, targets

    def _loader(self, examples: Batch, shuffle: bool = False) -> DataLoader:
        size = self.batch_size or len(examples[0])
        return DataLoader(_Examples(*examples), size, shuffle, num_workers=self.num_workers, collate_fn=tuple)


class _Examples(TensorDataset):
    """Cuts a whole batch at once, which is several times faster than stacking its rows."""

    def __getitems__(self, indices: list[int]) -> Batch:
        return self[indices]
