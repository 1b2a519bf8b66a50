"""Images, stacks, kernels, masks and models on disk."""
