"""Real-time visual odometry for multi-camera rigs."""

__version__ = "0.1.0"
