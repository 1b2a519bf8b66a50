"""Reading the noise from a measurement, and the network that removes what was read."""
