name: sgd  # the delta rule with momentum
lr: 0.01
momentum: 0.9
