"""The pose graph of all keyframes, on which GNSS and loop closures act."""
