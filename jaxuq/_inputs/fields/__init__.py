"""Random fields, as functions of a few standard normal inputs."""
