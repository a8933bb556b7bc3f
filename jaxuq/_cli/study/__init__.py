"""Study files: reading one, carrying it out, and reporting."""
