"""From a `Request` through a `Plan` to a `FitState`, and the scores of new rows."""
