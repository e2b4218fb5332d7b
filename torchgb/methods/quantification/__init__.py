"""Prevalence under dataset shift.

Fiksel, Datta, Amouzou and Zeger 2022, "Generalized Bayes Quantification Learning under Dataset
Shift".
"""
