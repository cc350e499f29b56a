"""The *forms* of a problem: what each chain of transforms makes of it. Each is worked out once."""

from dem_jax.model.problem import Problem
from dem_jax.transforms.base import Context, Transform, Transformer
from dem_jax.transforms.general import simplified

Through = tuple[Transformer, ...]


class Forms:
    def __init__(self, problem: Problem) -> None:
        self._known: dict[Through, Transform | None] = {(): Transform.none(problem)}

    def get(self, through: Through, context: Context) -> Transform | None:
        """None if one of the transforms does not apply."""
        if through not in self._known:
            before = self.get(through[:-1], context)
            last = before and through[-1](before.problem, context)
            self._known[through] = before and last and before.then(last)
        return self._known[through]

    def known(self, through: Through) -> Transform | None:
        """Only if it has been worked out."""
        return self._known.get(through)

    def is_ruled_out(self, through: Through) -> bool:
        """Whether it is known already that they do not apply."""
        beginnings = (through[: length + 1] for length in range(len(through)))
        return any(self._known.get(each, True) is None for each in beginnings)

    def simplified(self) -> Transform:
        """For a plain problem, this is the problem itself."""
        form = self.get((simplified,), Context())
        assert form is not None
        return form
