"""Commands that prepare the real data sets, and the functions that load what they wrote."""
