import gtsam

from mcvo.errors import InputError

# colcon installs nothing, so an old gtsam can be met. Under NumPy 2 it would crash without a word.
if not hasattr(gtsam, "ImuFactorWithGravityDirection"):
    raise InputError("the installed gtsam is too old for mcvo; run: pip install 'gtsam>=4.3.0'")
