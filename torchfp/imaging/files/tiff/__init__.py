"""TIFF of any depth and axes, with ImageJ, OME and GeoTIFF metadata, through tifffile."""

from torchfp.imaging.files.tiff.reading import read
from torchfp.imaging.files.tiff.writing import write

__all__ = ["read", "write"]
