"""Safety, tuning and scale, checked at sizes that are too slow for the tests."""
