"""Poses, rays, homogeneous points and their least-squares adjustment."""
