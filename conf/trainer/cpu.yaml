accelerator: cpu
devices: 1  # processes a machine; more than one trains with DDP
num_nodes: 1  # machines, for DDP
max_epochs: null  # null follows the model, as do batch_size and patience
batch_size: null
patience: null  # epochs without a better validation loss before stopping
