"""Running the user's model: JAX functions, black boxes, external programs and run stores."""
