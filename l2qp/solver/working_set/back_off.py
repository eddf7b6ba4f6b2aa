"""Exponential back-off, so that something that keeps failing costs a bounded share of the work."""

LONGEST_WAIT = 64


class BackOff:
    """After the second of the `failures` in a row one turn is skipped, and after each further one twice as many.

    What is dear to try has some counted against it from the outset.
    """

    def __init__(self, handicap: int = 0) -> None:
        self._handicap = handicap
        self.reset()

    def reset(self) -> None:
        self.turns_to_skip, self.failures = 0, self._handicap

    def note_failure(self) -> None:
        self.turns_to_skip = min(2**self.failures // 2, LONGEST_WAIT)
        self.failures += self.turns_to_skip < LONGEST_WAIT

    def skips_turn(self) -> bool:
        """Each call is a turn."""
        if not self.turns_to_skip:
            return False
        self.turns_to_skip -= 1
        return True
