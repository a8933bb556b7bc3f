"""Time histories and frequency responses, and the excitations and fragility of structures."""
