"""What do the measurements say of the parameters?"""
