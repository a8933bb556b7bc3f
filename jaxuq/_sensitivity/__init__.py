"""Which inputs drive the output?"""
