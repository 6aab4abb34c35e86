"""The first try at a problem with a few limits, written out row by row so that each pass is one kernel."""
