"""How much does the output scatter?"""
