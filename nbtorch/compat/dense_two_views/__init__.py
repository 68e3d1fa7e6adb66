"""The default model of release 1.0, so that its checkpoints score as they did."""
