name: delta_bar_delta
lr: 0.01  # the starting rate of every parameter
growth: 0.1  # what a rate gains while its gradient keeps its sign, as a share of lr
shrinkage: 0.2  # the share that a rate loses when the sign turns
smoothing: 0.7  # the weight of the past in the mean gradient
