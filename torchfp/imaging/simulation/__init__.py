"""The scenes, physics and noises that the shipped networks learn from."""
