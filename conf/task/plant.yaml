# @package _global_
task: plant
plant: ???  # the YAML file of the components and their relations; docs/components.md has its form
false_alarm_rate: null  # for the whole plant; null follows that file, and then 0.01
