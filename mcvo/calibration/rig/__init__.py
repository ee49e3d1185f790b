"""`mcvo calibrate rig`: the cameras' relative poses from a flight.

- Each stereo pair is checked against SIFT matches, and rotated to fit them. A pair whose images
  show no common scene counts as two single cameras.
- Each pair or single camera is tracked by itself, and gets its own trajectory.
- Hand-eye calibration of the trajectories gives the linear start, with a relative scale for single
  cameras and a form for planar motion (Lebraly 2011, section 3).
- Place recognition finds what one camera saw of another's map, or of its own after a loop (Heng
  2014). That supplies what the motion leaves unobservable, and joins the maps.
- One bundle adjustment refines poses, relative poses and homogeneous points, those at infinity
  included (Schneider 2013), with Huber's loss, a free gauge and the full covariance.
"""
