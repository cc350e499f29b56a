"""Every number by which the time is shared out. `policy.py` has the rules that use them."""

from dataclasses import dataclass, fields


@dataclass(frozen=True)
class Parameters:
    """Times are in seconds, and work is in the seconds of a usual core."""

    # Without a time limit.
    search_work: float = 0.5
    """Searches that have not agreed go on until they have done this much between them."""
    proof_work: float = 1.5
    """What a proof gets, unless the user insists on it."""

    # Starts and proofs.
    start_seconds: float = 1.0
    """A start gets at least this, however small its share."""
    most_for_a_start: float = 0.8
    """Of the time that is left."""
    try_seconds: float = 0.15
    """With no spare core, the first slice of a proof in another process."""
    most_for_proofs: float = 0.9
    """Of all the time, while there are searches."""
    late: float = 0.65
    """Past this share of the limit, nothing waits for a search any longer."""

    # Searches.
    other_form: float = 0.1
    """What a share is multiplied by on another form of the problem than the favourite's."""
    lead: float = 0.7
    """Of the searches' time, what the leader gets on top of its share of the rest."""
    stale_lead: float = 0.3
    """The same, for a challenger that leads but has stopped gaining."""
    ahead: float = 4.0
    """What a share is multiplied by while its search is ahead at equal effort."""
    growth: float = 3.0
    """About how many times as long as its last slice a search's next one is."""
    contender: float = 0.5
    """A search with this share is tried early."""
    slice_while_waiting: float = 0.1
    """Of the limit, the longest slice while a contender is on its way."""
    least_slice: float = 0.01
    """No shorter one is of any use, and each counts as at least a tenth of it."""
    seconds_a_term: float = 1e-6
    """About what a first slice takes on top of that, for each term of the problem."""

    # Set-up.
    first_set_up: float = 0.6
    """Of the time that is left, what transforms may take before any search is made."""
    later_set_up: float = 0.1
    """The same, afterwards."""
    search_per_set_up: float = 5.0
    """Another form is set up once the search has run this many times as long as set-up has."""
    compile_share: float = 0.1
    """Of the cores' time, what may go to compiling challengers while the search can spare it."""
    warm_seconds: float = 0.5
    """Programs that come sooner than this were loaded, and not compiled."""

    # The stand-in.
    before_import: float = 0.02
    """What it gets before JAX is imported."""
    before_import_with_target: float = 0.2
    """The same, if reaching a target may spare the import."""
    before_compiling: float = 0.3
    """What it gets before the first compilation, if that may end too late."""
    cold_start: float = 4.0
    """About the longest that the first compilation takes."""
    patience: float = 0.1
    """The wait after which it runs beside set-up, if a compiled answer may be late."""
    long_set_up: float = 1.0
    """The wait after which it does so in any case."""

    # Runners-up.
    least_kept: float = 0.1
    """Of the limit, what is kept for them."""
    most_kept: float = 0.6
    """The same, if there are many to score."""

    def __post_init__(self) -> None:
        for each in fields(self):
            if not getattr(self, each.name) >= 0:
                raise ValueError(f"{each.name} must be at least 0")
        for name in (
            "most_for_a_start",
            "most_for_proofs",
            "late",
            "lead",
            "stale_lead",
            "most_kept",
        ):
            if not getattr(self, name) < 1:
                raise ValueError(f"{name} is a share, so it must be below 1")
