"""What another sample would give, whether or not the model is right. See docs/intervals.md."""
