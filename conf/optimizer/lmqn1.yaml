name: lmqn1
direction: lmqn1  # or lmqn0, polak_ribiere, fletcher_reeves, scqn, scqnr, steepest
flatness: 0.005  # a line search ends where the slope is at most this share of its starting value
max_evaluations: 25  # of the loss, in one line search
