"""Prevalence under dataset shift (Fiksel, Datta, Amouzou and Zeger)."""
