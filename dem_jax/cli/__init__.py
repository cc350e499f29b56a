"""The `dem-jax` command."""

from collections.abc import Sequence

from dem_jax.cli.signals import Signals


def main(argv: Sequence[str] | None = None) -> int:
    """Without `argv` this is the process's own command, and a signal may end the process."""
    with Signals(owns_process=argv is None) as signals:
        from dem_jax.cli import running  # Signals are handled first, so that one during the imports ends cleanly too.

        return running.run(argv, signals)
