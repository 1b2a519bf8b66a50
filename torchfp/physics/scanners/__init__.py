"""MRI and tomography."""
