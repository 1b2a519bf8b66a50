"""Training from a recipe: `torchfp train`."""
