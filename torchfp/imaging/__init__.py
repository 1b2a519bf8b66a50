"""Restoring images: `restore`, models, files and metrics."""
