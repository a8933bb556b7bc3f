"""Which design is best, given the uncertainty?"""
