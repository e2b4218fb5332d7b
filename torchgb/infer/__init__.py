"""Engines that know nothing of any one model."""
