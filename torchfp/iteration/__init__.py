"""The one loop, its results, its gradients and its certificate."""
