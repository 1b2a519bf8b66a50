"""A self-contained web page on which to compare results with their inputs."""

from torchfp.jobs.report.page import Report

__all__ = ["Report"]
