"""Random fields, as functions of a few independent standard normal inputs."""
