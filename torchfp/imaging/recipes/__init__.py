"""Training the shipped kinds of model from a recipe: `torchfp train`."""
