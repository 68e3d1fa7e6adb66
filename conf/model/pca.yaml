_target_: nbtorch.PCA
components: 0.9  # a share of the variance, a count, or all for Hotelling's T2
lags: 0  # past rows that join each row; above 0 this is dynamic PCA
