"""Multi-fidelity surrogates, which correct a low-fidelity model with a few high-fidelity runs."""
