"""The files of `mcvo geotag`."""
