"""Saving and loading models, and writing any file whole or not at all."""
