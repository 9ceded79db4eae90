"""Stored runs, and the jobs that make them."""

from torchsv.runs.jobs import run_jobs

__all__ = ["run_jobs"]
