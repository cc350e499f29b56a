"""Other ways to write products in rows and soft rows. Each takes a QUBO or an integer problem.

`Problem.with_penalties` is made of them, and so are the transforms of `transforms.general`.
"""
