_target_: nbtorch.NormalBehaviour
predictor:  # what predicts data.target from data.inputs; any option of a dynamic model may be added
  kind: null  # nfir, narx, noe, narmax, fir, arx, oe or armax; null is static unless lags are given
  approximator: null  # mlp, prbfn, rbfn, grnn or linear; null is an MLP, or linear in a linear structure
  input_lags: null  # such as 4 or [2,3]; with a kind, null chooses them from the data
  output_lags: null  # the target's own past, likewise
band: calibrated  # to the false alarm rate, on held-out data; or published: two deviations, 2 rows of 3
