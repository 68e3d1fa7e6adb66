name: lbfgs
max_iter: 20  # iterations an epoch
history_size: 100
