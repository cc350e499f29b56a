"""The one loop that runs every solver, and what surrounds it: clocks, rescoring, fusion and the bound."""
