"""How Q is stored, padded, multiplied and swept. This is the only room that knows of XLA."""
