"""Saving a `FitState` in today's format, and opening the files and pickles of any release."""
