"""Cells, genes and the label map, from the forms in which users hold them."""
