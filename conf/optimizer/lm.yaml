name: lm  # Levenberg-Marquardt, for squared errors and up to a few thousand parameters
damping: 0.01  # at the start, as a share of the largest curvature
# optimizer.weight_decay takes a number, or evidence to estimate it; left out, it follows the model
