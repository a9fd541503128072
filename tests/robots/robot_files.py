"""Robot files for the tests: random trees, and a small arm."""

import numpy as np

INERTIAL = """<inertial><origin xyz="0.1 0 0"/><mass value="2"/>
  <inertia ixx="0.02" iyy="0.03" izz="0.04" ixy="0" ixz="0" iyz="0"/></inertial>"""
ROD = """<collision><origin xyz="0.2 0 0" rpy="0 1.5707963 0"/>
  <geometry><cylinder radius="0.03" length="0.4"/></geometry></collision>"""
ARM = f"""<?xml version="1.0"?>
<robot name="arm">
  <link name="base"/><link name="upper">{INERTIAL}{ROD}</link>
  <link name="fore">{INERTIAL}{ROD}</link><link name="tip"/>
  <joint name="shoulder" type="continuous"><parent link="base"/><child link="upper"/>
    <origin xyz="0 0 0.5"/><axis xyz="0 1 0"/><limit effort="40" velocity="2"/></joint>
  <joint name="elbow" type="revolute"><parent link="upper"/><child link="fore"/>
    <origin xyz="0.4 0 0" rpy="0 0 0"/><axis xyz="0 -1 0"/>
    <limit lower="-2" upper="2" effort="20" velocity="3"/><dynamics damping="0.1"/></joint>
  <joint name="flange" type="fixed"><parent link="fore"/><child link="tip"/>
    <origin xyz="0.3 0 0"/></joint>
</robot>"""


def written(folder, text, name="robot.urdf"):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_text(text)
    return folder / name


def words(values):
    return " ".join(map(repr, np.ravel(values).tolist()))


def random_urdf(seed, links=8):
    """Branches, every kind of joint, oblique axes and turned inertial frames, in shuffled order."""
    rng, parts, leaders = np.random.default_rng(seed), ['<link name="l0"/>'], []

    def origin():
        return f'<origin xyz="{words(rng.normal(0, 0.2, 3))}" rpy="{words(rng.normal(size=3))}"/>'

    kinds = ["revolute", "prismatic", "continuous", *rng.permutation(["mimic", "fixed", "mimic"])]
    for i in range(1, links + 1):
        kind, mimic = kinds[(i - 1) % len(kinds)], ""
        if kind == "mimic":
            law = f'multiplier="{rng.uniform(-1.5, 1.5)}" offset="{rng.normal(0, 0.1)}"'
            kind = rng.choice(["revolute", "prismatic"])
            mimic = f'<mimic joint="{rng.choice(leaders)}" {law}/>'
        leaders += [f"j{i}"] * (kind in ("revolute", "prismatic"))
        a, b, c = rng.uniform(0.02, 0.035, 3)
        axis, reach = rng.normal(size=3), 9 if mimic else 0.3 if kind == "prismatic" else 2.5
        parts += [
            f"""<link name="l{i}"><inertial>{origin()}<mass value="{rng.uniform(0.2, 3)}"/>
            <inertia ixx="{a}" iyy="{b}" izz="{c}" ixy="0" ixz="0" iyz="0"/></inertial>
            <collision>{origin()}<geometry><sphere radius="0.05"/></geometry></collision></link>""",
            f"""<joint name="j{i}" type="{kind}">{origin()}{mimic}<child link="l{i}"/>
            <parent link="l{rng.integers(max(0, i - 2), i)}"/>
            <axis xyz="{words(axis / np.linalg.norm(axis))}"/><dynamics damping="{rng.random()}"/>
            <limit lower="{-reach}" upper="{reach}" effort="50" velocity="2"/></joint>""",
        ]
    return f'<robot name="random">{"".join(rng.permutation(parts))}</robot>'


def random_mjcf(seed):
    """Several joints in a body, anchors, references, springs, armature, gears and a tendon."""
    rng, count = np.random.default_rng(seed), iter(range(99))

    def vector(size=3, scale=1.0):
        return words(rng.normal(0, scale, size))

    def joint():
        return f"""<joint name="j{next(count)}" type="{rng.choice(["hinge", "slide"])}"
          axis="{vector()}" pos="{vector(3, 0.1)}" ref="{vector(1, 0.1)}" range="-1 1"
          armature="{rng.random()}" damping="{rng.random()}" stiffness="{rng.random()}"
          springref="{vector(1)}"/>"""

    def body(joints, *children):
        geom = rng.choice(["box", "capsule", "cylinder", "ellipsoid"])
        return f"""<body pos="{vector(3, 0.3)}" quat="{vector(4)}" gravcomp="{rng.random()}">
          {"".join(joint() for _ in range(joints))}<geom type="{geom}" pos="{vector(3, 0.1)}"
          size="{words(rng.uniform(0.03, 0.1, 3))}" quat="{vector(4)}"/>
          {"".join(child() for child in children)}</body>"""

    tree = body(1, lambda: body(2, lambda: body(0, lambda: body(1))), lambda: body(1))
    return f"""<mujoco><compiler angle="radian"/><option gravity="{vector(3, 5)}"/>
      <worldbody>{tree}</worldbody>
      <tendon><fixed name="t"><joint joint="j1" coef="0.5"/><joint joint="j2" coef="-2"/></fixed>
      </tendon><actuator><motor joint="j0" gear="-30" ctrlrange="-1 2" forcerange="-0.5 3"/>
      <general joint="j3" gainprm="4" gear="2" forcerange="-8 12"/><motor tendon="t" gear="3"/>
      <motor joint="j4" gear="5"/></actuator></mujoco>"""


def random_arm(seed, scale=1.0, scene=""):
    """An MJCF arm over a floor: a base that turns without end, a boom that may slide, a wrist whose
    links pass close by one another, and two fingers."""
    rng = np.random.default_rng(seed)

    def link(name, joint, at, *geoms):
        shapes = [
            f'<geom type="{kind}" size="{words(scale * np.array(size))}" '
            f'pos="{words(scale * np.array(place))}"/>'
            for kind, size, place in geoms
        ]
        at = words(scale * np.array(at))
        return f'<body name="{name}" pos="{at}"><joint name="{name}" {joint}/>{"".join(shapes)}'

    def hinge(axis, most):
        return f'axis="{axis}" range="{-most} {most}" actuatorfrcrange="{words(torque)}"'

    def slide(axis, most):
        limits = f'range="0 {scale * most}" actuatorfrcrange="{words(torque / scale)}"'
        return f'type="slide" axis="{axis}" {limits}'

    torque = np.array([-150, 150]) * scale**4
    upper, fore, wide = rng.uniform([0.3, 0.25, 0.03], [0.4, 0.35, 0.04])
    bar = "box", [wide, wide, fore / 2 - 0.03], [0, 0, fore / 2]
    elbow = slide("0 0 1", 0.2) if seed % 2 else hinge("0 1 0", 2.7)
    chain = [
        link(
            "turn",
            f'actuatorfrcrange="{words(torque)}"',
            [0, 0, 0.2],
            ("sphere", [0.06], [0, 0, 0]),
        ),
        link(
            "lift",
            hinge("0 1 0", 1.9),
            [0, 0, 0.05],
            ("capsule", [0.04, upper / 2], [0, 0, upper / 2]),
        ),
        link("elbow", elbow, [0, 0, upper], bar),
        link("pitch", hinge("0 1 0", 2.6), [0, 0.09, fore], ("cylinder", [0.035, 0.04], [0, 0, 0])),
        link("yaw", hinge("1 0 0", 2.2), [0, 0, 0.07], ("box", [0.02, 0.06, 0.03], [0, 0, 0.04])),
    ]
    finger = [
        link(
            name,
            slide(f"0 {side} 0", 0.04),
            [0, 0, 0.1],
            ("box", [0.01, 0.01, 0.025], [0, side / 100, 0]),
        )
        for name, side in (("left", 1), ("right", -1))
    ]
    return f"""<mujoco><compiler angle="radian"/>
      <default><joint armature="{0.05 * scale**5}"/></default>
      <worldbody><geom name="floor" type="plane" size="1 1 1"/>{scene}
      {"".join(chain)}{"</body>".join(finger)}{"</body>" * 6}</worldbody></mujoco>"""
