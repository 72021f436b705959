"""Tests that need a preloaded library. test_preloaded.py runs them."""
