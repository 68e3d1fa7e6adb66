name: null  # null follows the model; any further key, such as optimizer.lr, goes to the optimiser
