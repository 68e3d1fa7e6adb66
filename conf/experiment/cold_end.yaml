# @package _global_
# The simulated condenser and its neighbours, as a plant of components.
defaults:
  - override /data: cold_end
  - override /task: plant

plant:
  name: unit 1
  components:
    cold end:
      components:
        cooling water:
          relations:
            - {target: outlet_temperature, inputs: [load, water_temperature]}
        condenser:
          relations:
            - {target: vacuum, inputs: [load, water_temperature]}
        hotwell:
          relations:
            - {target: hotwell_temperature, inputs: [vacuum]}
    heater:
      relations:
        - {target: feedwater_temperature, inputs: [load, hotwell_temperature]}
