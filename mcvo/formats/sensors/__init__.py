"""Choose the topics of a rig's sensors, and convert their messages to measurements.

Bags and the live graph are treated alike: each is a `TopicSource`.

- A stereo camera's colour camera is skipped, as it is a twin of the left one or is not triggered
  with it. Depth images are no camera.
- A receiver's own fixes are preferred to an autopilot's estimate.
- In the live graph, an unnamed IMU or receiver is taken only if all candidates lie in one
  namespace.
"""
