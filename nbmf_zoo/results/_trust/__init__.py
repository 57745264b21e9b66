"""Whether a fit can be trusted: what it tells of itself, and how that is shown."""
