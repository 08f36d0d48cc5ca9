"""Tests of the benchmark's own logic, which start no server."""
