"""Tests of `bvi._problems`."""
