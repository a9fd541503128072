"""Robots from files: a reader's description becomes a tree, its dynamics and its body."""
