"""The chains that `auto` names, each made from one of the recipes."""

from dem_jax.search import recipes
from dem_jax.search.subsolvers.chain import on_couplings, within_rows

by_structure = on_couplings(recipes.by_structure)
dem_annealed, tabu, sb, sa = (on_couplings(recipes.alone(name)) for name in ("dem_annealed", "tabu", "sb", "sa"))

exchanges = within_rows(recipes.exchanges)
hot_exchanges = within_rows(recipes.hot_exchanges)
weighted_tabu = within_rows(recipes.weighted_tabu)
