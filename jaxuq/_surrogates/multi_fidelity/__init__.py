"""A cheap model's surrogate, corrected by a few runs of a costly one."""
