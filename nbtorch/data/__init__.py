"""From files to clean runs: reading, time, scaling, data sets and simulators."""
