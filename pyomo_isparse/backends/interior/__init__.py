"""An interior-point method for programs whose blocks are long and thin, such as pieces of time.

Nothing rests on its word. Its values are checked against the rows, and its duals by weak duality.
"""
