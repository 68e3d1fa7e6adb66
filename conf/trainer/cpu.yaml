accelerator: cpu
devices: 1  # processes a machine; more than one shares minibatches out with DDP
num_nodes: 1  # machines, for DDP
max_epochs: null  # null follows the model, as it does for each key below
batch_size: null  # rows a step, for adam and sgd; the other optimisers take all rows
stopping: null  # patience, or trend: stop when the validation loss no longer falls fast enough
patience: null  # epochs without a better validation loss before stopping, or the window of the trend
trend_slope: null  # how fast is enough, in log10 an epoch: -0.001 is 0.23 %
restarts: null  # further fits from new starting weights; the best is kept
