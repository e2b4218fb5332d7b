"""Gibbs sampling: in native code by default, and in torch for updates of the user's choice."""
