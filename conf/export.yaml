defaults:
  - _self_
  - data: file

ckpt: ???  # the trained monitor; with data.path, the graph is checked on the first rows of those data
out: null  # the folder for model.onnx; null makes a new one under runs/
overwrite: false  # whether results already in that folder may be replaced
