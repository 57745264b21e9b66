"""The loops that run a kernel. They own chains, progress, stopping and storage."""
