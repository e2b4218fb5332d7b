"""Users' tables in memory: their columns, names and factors."""
