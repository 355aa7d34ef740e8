"""The sparse route's kernels. Every `Lane` holds one number for each member of a group."""
