"""The trainer behind `fp.train`."""
