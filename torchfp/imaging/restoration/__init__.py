"""`restore`: a physics, a noise model and a prior, put together into one certified solve."""
