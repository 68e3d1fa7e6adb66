defaults:
  - _self_
  - data: file
