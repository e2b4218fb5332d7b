"""Evaluate and maximise a function of one position, compiled or in torch. It knows no model."""
