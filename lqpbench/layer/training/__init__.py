"""Smoothing and relaxing. Both are built from the layer's own solves, so they serve every route."""
