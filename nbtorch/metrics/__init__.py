"""Detection and forecast metrics, as torchmetrics."""
