"""`python -m mcvo.ros NODE [--ros-args ...]`."""

import sys

from mcvo.ros.main import main

main(sys.argv[1] if len(sys.argv) > 1 else "")
