"""Statistical inference of the inputs' distribution from measurements. It all runs on the host."""
