_target_: nbtorch.VAE
latent: 0.9  # latent units: a count, or as many as PCA needs for this share of the variance
hidden: null  # the encoder's layer widths, such as [64,32]; null sizes one layer from the data
activation: elu  # elu, sigmoid or tanh
scaling: standard  # standard or minmax
kl_weight: 1.0  # the pressure on the latent code; too much leaves its units unused
