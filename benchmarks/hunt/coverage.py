"""Which pairings of features were reached, and which situation would reach the most new ones."""

import collections

from .situation import AXES, drawn, is_left_out

_CANDIDATES = 40


class Coverage:
    """A pairing is checked once a filter that has it has run. A refusal never counts as that."""

    def __init__(self):
        self.checked, self.refused = collections.Counter(), collections.Counter()

    def add(self, trial):
        (self.checked if trial.refusal is None else self.refused).update(trial.situation.pairings)

    def next(self, rng, fixed):
        def novelty(situation):
            pairs = situation.pairings
            new = sum(not self.checked[pair] and not self.refused[pair] for pair in pairs)
            # A pairing that has only ever been refused would waste all the others.
            doubts = sum(self.refused[pair] ** 2 for pair in pairs if not self.checked[pair])
            return (new - 2 * doubts) / len(pairs) ** 0.5

        return max((drawn(rng, fixed) for _ in range(_CANDIDATES)), key=novelty)

    def mark(self, first, second):
        pair = first, second
        if self.checked[pair] or self.refused[pair]:
            return "#" if self.checked[pair] else "r"
        return "x" if is_left_out(*pair) else "."

    def __str__(self):
        features = [(axis, f"{axis}={one}") for axis, ones in AXES.items() for one in ones[1:]]
        lines, marks = [], ""
        for row, (axis, name) in enumerate(features):
            own = "".join(
                " " if other == axis and first != name else self.mark(first, name)
                for other, first in features[: row + 1]
            )
            lines.append(f"{row + 1:2} {name:20} {own}")
            marks += own[:-1]
        numbers = [f"{column + 1:2}" for column in range(len(features))]
        lines += [" " * 24 + "".join(number[place] for number in numbers) for place in (0, 1)]
        checked, refused, missed, left_out = map(marks.count, "#r.x")
        counts = f"{checked} checked (#), {refused} only refused (r), {missed} not reached (.)"
        return "\n".join([*lines, f"Pairings: {counts}, {left_out} left out (x)"])
