"""A surrogate on a few features of many inputs."""
