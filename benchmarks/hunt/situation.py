"""What is drawn once for a filter: one choice on each axis, and a seed for the numbers."""

import itertools

# The first choice on each axis is the plainest, and a failing case shrinks toward it.
AXES = {
    "robot": ("point", "drive", "car", "omni"),
    "limits": ("box", "coupled"),
    "brake": ("bounded", "paper", "swerve", "lqr"),
    "region": ("room", "ragged", "blend"),
    "units": ("m", "mm", "km"),
    "origin": ("near", "far", "utm"),
    "precision": ("float64", "float32", "mixed"),
    "body": ("ball", "shaped"),
    "constraint": ("none", "posts", "function", "own", "approach", "lead", "door", "zone"),
    "sensor": ("none", "balls", "boxes", "scan", "dark", "field", "people", "movers", "swervers"),
    "sighting": ("always", "late"),
    "misplaced": ("no", "yes"),
    "disturbance": ("no", "yes"),
    "noise": ("no", "yes"),
    "spread": ("no", "yes"),
    "delay": ("no", "one", "two"),
    "missed": ("no", "yes"),
    "lag": ("no", "known", "range", "measured", "smoothing"),
    "wrapper": ("none", "setpoints", "tracking", "jerk", "fleet"),
    "solver": ("sound", "careless"),
    "check": ("none", "certify", "jax", "c", "kernel"),
}
SCANS = "scan", "dark"
# No feature on the left goes with one on the right, and a bare axis stands for all its features.
_SETPOINTS = "wrapper=setpoints wrapper=tracking wrapper=jerk"
_TIMED = "constraint=approach constraint=lead constraint=door constraint=zone sensor=swervers"
_POLICIES = "brake=swerve brake=lqr"
_REFUSED = [  # by cbfjax, as its manual says
    ("robot", "brake=paper brake=lqr spread lag=smoothing wrapper=jerk"),
    ("brake", "sensor=people sensor=swervers"),
    (_POLICIES, "noise spread missed lag misplaced wrapper"),
    (_POLICIES, "sensor=scan sensor=dark sensor=movers"),
    (_POLICIES, "constraint=lead constraint=door constraint=zone"),
    ("lag wrapper=jerk", _TIMED),
    ("missed", "lag=smoothing wrapper=fleet"),
    ("delay missed lag=smoothing", _SETPOINTS),
    ("disturbance noise spread lag", "wrapper=jerk"),
]
_POINTLESS = [
    ("sensor=scan sensor=dark", "wrapper=fleet"),  # All the robots would share one scan.
    ("lag=measured", _SETPOINTS),  # These take no measured input.
]


def is_left_out(*pair):
    """Whether two features, such as "robot=car" and "brake=paper", are never drawn together."""
    names = [{feature, feature.partition("=")[0]} for feature in pair]
    return any(
        first & set(left.split()) and second & set(right.split())
        for left, right in _REFUSED + _POINTLESS
        for first, second in itertools.permutations(names)
    )


class Situation:
    """`Situation(3, robot="car", lag="known")`. Each axis reads as an attribute."""

    def __init__(self, seed=0, **choices):
        for axis, choice in choices.items():
            if choice not in AXES.get(axis, ()):
                raise ValueError(f"{axis}={choice!r} is not among {AXES.get(axis, list(AXES))}.")
        self.seed = seed
        self.choices = {axis: choices[axis] for axis in AXES if choices.get(axis) in AXES[axis][1:]}
        vars(self).update({axis: AXES[axis][0] for axis in AXES} | self.choices)

    def has(self, *axes):
        return any(axis in self.choices for axis in axes)

    def but(self, **changes):
        return Situation(self.seed, **self.choices | changes)

    @property
    def avoids(self):
        return self.has("sensor") or self.constraint == "posts"

    @property
    def is_paper(self):
        return self.brake == "paper"

    @property
    def is_meaningful(self):
        """Whether each choice has something to act on, and no pairing is left out."""
        return not any(
            [
                self.has("sighting", "misplaced") and not self.has("sensor"),
                self.has("body") and not (self.avoids or self.has("robot")),
                *itertools.starmap(is_left_out, self.pairings),
                self.has("solver") and self.is_paper and not self.has("constraint", "sensor"),
            ]
        )

    @property
    def pairings(self):
        """Each feature with each other, and with itself."""
        features = [f"{axis}={choice}" for axis, choice in self.choices.items()]
        return set(itertools.combinations_with_replacement(features, 2))

    def __repr__(self):
        choices = "".join(f", {axis}={choice!r}" for axis, choice in self.choices.items())
        return f"Situation({self.seed}{choices})"


def drawn(rng, fixed):
    """Two to seven features, and one second check. An axis with many choices comes up more."""
    axes = [axis for axis in AXES if axis != "check"]
    weights = [len(AXES[axis]) for axis in axes]
    for _ in range(10_000):
        chosen = rng.choice(
            axes, rng.integers(2, 8), replace=False, p=[one / sum(weights) for one in weights]
        )
        choices = {str(axis): str(rng.choice(AXES[axis][1:])) for axis in chosen}
        if rng.random() < 0.5:
            choices["check"] = str(rng.choice(AXES["check"][1:]))
        if (situation := Situation(int(rng.integers(10**6)), **choices | fixed)).is_meaningful:
            return situation
    raise ValueError(f"These choices leave one another nothing to act on: {fixed}.")
