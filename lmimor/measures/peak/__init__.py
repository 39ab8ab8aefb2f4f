"""The peak gain of a frequency response."""
