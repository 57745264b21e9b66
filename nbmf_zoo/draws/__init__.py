"""From the draws of a run to a `FitState`: aligning, grouping, judging and labelling them."""
