"""What a column means: the sensor sheet, kinds of signal, angles, modes, batches and stops."""
