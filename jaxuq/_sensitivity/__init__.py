"""Global sensitivity analysis: how much each input contributes to the variability of an output."""
