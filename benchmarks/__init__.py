"""Long flights, many seeds and timings. Run one as `python -m benchmarks.NAME`."""
