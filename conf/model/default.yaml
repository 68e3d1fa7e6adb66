_target_: nbtorch.TwoViews
max_lags: 2  # the most past rows to use, beside three moving averages; each sensor keeps those that help
views: [temporal, cross]  # each sensor from the past of all, and from the other sensors
wandering: true  # let a baseline follow the slow wander that its residual showed in training
neural: true  # let a network correct a sensor where that wins on held-out data
extrapolation: true  # expect larger errors where a column lies outside its training range
robust: true  # leave a few long, clearly abnormal periods of the record out of the fit
keenness: null  # from 0 (quiet) to 0.9 (keen); null is 0.3 for one record, and 0.8 for five or more separate runs
