defaults:
  - _self_
  - data: file
  - trainer: cpu

ckpt: ???  # the current monitor; the new data go in data.path
approve: null  # pending periods that were healthy: [1,3], or all
reject: null  # pending periods to discard: [2], or all
trusted: false  # true vouches that all the new data are healthy, whatever the monitor says
refit: true  # false only logs
normal: null  # the first time, the data that the monitor was trained on; null looks in its config.yaml
store: null  # the adaptation.ckpt to go on from; null takes the one beside ckpt, or starts one
capacity: null  # the most rows kept to refit on; null keeps the store's, at first 100000
original_share: null  # the share of them to which the original rows have a right; at first 0.25
stretch: null  # rows are kept or given up in unbroken stretches of this many; at first 500
shortest: null  # the fewest unknown rows that make a period worth asking about; at first 10
drift_limit: null  # the shift from the first model that draws a warning, in deviations; at first 0.5
out: null  # the folder for the new checkpoint and store; null makes a new one under runs/
overwrite: false  # whether results already in that folder may be replaced
