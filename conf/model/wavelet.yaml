# An autoregression for each target, whose coefficients are wavelet networks.
_target_: nbtorch.NeuroWavelet
output_lags: 8  # the past values it may read: 8 is lags 1 to 8, or [1,2,12]; null chooses them from the data
input_lags: null  # the same for any inputs, from lag 0
prefilter: null  # mean3 or exponential; it is undone on the way out, so scores stay those of the raw series
units: 3  # the most neurons in each network
networks: 8  # how many of the nearest lags get a network
method: separable  # separable least squares, genetic or gradient
bypass: true  # whether a linear autoregression is added, which takes over far from the wavelets
ridge: 1.0e-4  # the penalty on the neurons' weights, where these are solved
genetic:
  population: 50  # individuals in each generation
  generations: 150  # how many generations there are
  crossover: 0.8  # the share of children with two parents
  mutation: 0.04  # the chance that a gene mutates
  solve_weights: true  # false evolves the weights too, rather than solving for them
  penalise_size: true  # false ranks by the bare error, not the Bayesian criterion
bounds: null  # the least and greatest value of a target, such as [0,null]
validation_share: 0.2  # the share of the rows that stops training
