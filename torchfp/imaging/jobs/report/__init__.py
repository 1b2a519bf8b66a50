"""A self-contained web page on which to compare results with their inputs."""

from torchfp.imaging.jobs.report.page import Report

__all__ = ["Report"]
