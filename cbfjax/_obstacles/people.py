"""People, in the terms of speed and separation monitoring."""

import jax.numpy as jnp

from .._arrays import Scalar, non_negative, positive, shaped
from .obstacles import Obstacles


def people(
    seen: Obstacles,
    *,
    reaction: Scalar,
    intrusion: Scalar,
    uncertainty: Scalar,
    speed: Scalar = 1.6,
) -> Obstacles:
    """What a sensor saw of people, with the margins that ISO/TS 15066 names, for `obstacles=`.

    Each shape grows by speed·reaction + intrusion + uncertainty. The filter itself allows for how
    far the person and the robot move while it stops. This does not make a system comply.

    Args:
        reaction: T_r, the seconds from the sensor's reading until the robot acts on this call.
        intrusion: C, the metres by which a limb can reach in before the sensor sees it.
        uncertainty: Z_d + Z_r, the errors in the person's position and the robot's, in metres.
        speed: v_h, the most at which a person comes nearer. A shape's own higher `speed` stays.

    ```python
    import cbfjax as cj

    seen = cj.Obstacles([[1.0, 0.0, 0.5]], 0.1)
    grown = cj.people(seen, reaction=0.1, intrusion=0.05, uncertainty=0.02)
    assert abs(grown.radii[0] - 0.33) < 1e-6
    ```
    """
    if not isinstance(seen, Obstacles) or seen.fields:
        raise ValueError(
            "seen must be Obstacles of balls, boxes or capsules. For a distance field, lower its "
            "distances by the margins and give it a speed."
        )
    terms = {"reaction": reaction, "intrusion": intrusion, "uncertainty": uncertainty}
    time, *lengths = (shaped(name, non_negative(name, one), ()) for name, one in terms.items())
    # A radius or a speed below 0 must stay so, since that makes the call NOT_FINITE.
    fastest = jnp.where(
        seen.speed < 0, seen.speed, jnp.maximum(seen.speed, positive("speed", speed))
    )
    aged = seen._with("speed", fastest.astype(seen.speed.dtype)).aged(time.astype(seen.radii.dtype))
    radii = jnp.where(seen.radii < 0, seen.radii, aged.radii + sum(lengths))
    return aged._with("radii", radii.astype(seen.radii.dtype))
