"""The header, which is also the exported filter's manual."""

import re
import textwrap
from collections.abc import Iterable

from .._certify.certificate import Certificate
from .._compile.signature import Signature
from .._status import Status
from .functions import Field, Function, start_head

_MEANINGS = {
    "x": "the state, in the order of the system in Python",
    "u_nom": "the input that is wanted",
    "velocity": "the velocity that is wanted",
    "position": "the position that is wanted",
    "pending": "the inputs that were sent and have not yet acted, oldest first",
    "acting": "the input that acts now: zeros at the start, then the last next_acting",
    "next_acting": "what to pass back as acting, if u is sent",
    "u": "the input to apply: always finite and within the limits",
    "next_x": "the set-point to send, in the order of x",
    "next_velocity": "the velocity to send",
    "state": "from the start function, and then the last next_state",
    "next_state": "what to pass back",
    "speed": "the share of the speed limits to use, from 0 to 1",
    "status": "each robot's. The first that is not 0 is returned",
}
_MEMBERS = {
    "speed": "a bound on any motion beyond its known velocity",
    "centres": "where each is",
    "radii": "how far it reaches beyond its centre, or its box",
    "velocities": "its known velocity",
    "acceleration": "a bound on how fast its velocity changes, or 0",
    "forward": "a direction against which it never moves, or zeros",
    "mask": "1 for an obstacle, 0 for an unused entry",
    "half_sizes": "of its box",
    "rotations": "the columns are the axes of its box",
    "distances": "from the centre of each cell to the nearest obstacle",
    "origin": "the centre of the first cell",
    "resolution": "the side of a cell",
    "blind": "1 if what is beyond the grid counts as free",
    "margin": "0; or NaN if any distance is NaN, since a call reads only a few",
    "alpha": "the program's alpha, or 0 where the fallback acted",
    "m": "the program's M, likewise",
    "guard": "the share of the way to the brake that the guard moved u",
    "clearance": "the least margin of the way to a stop",
    "nearest": "whose margin that is",
    "change": "what is sent, less what was wanted",
    "intervened": "whether safety changed the command",
}
_STATUSES = {
    Status.SOLVED: "the guarantee holds",
    Status.OUTSIDE: "the state is outside the safe set; u steers back",
    Status.INFEASIBLE: "no input within the limits meets every barrier; u brakes",
    Status.ITERATION_LIMIT: "a loop reached its bound without an answer",
    Status.NOT_FINITE: "an argument holds a NaN or an infinity; u brakes if it can",
    Status.OBSTRUCTED: "an obstacle or a robot lies across the way to a stop; u avoids it",
}
_SPELT = str.maketrans(
    {"γ": "gamma", "ε": "epsilon", "α": "alpha", "δ": "delta", "≤": "<=", "≥": ">=", "·": " x "}
    | {"−": "-", "‖": "|", "²": "^2", "₂": "2", "×": "x", "±": "+-"}
)


def header(functions: list[Function], signature: Signature, certificate: Certificate) -> str:
    first, single = functions[0], signature.single
    name, macro = first.prefix, first.prefix.upper()
    timing = "The filter is for continuous time: call it as often as you can."
    if single.dt:
        timing = f"Call it every {single.dt!r} s, and hold its answer until the next call."
    about = [
        f"A safety filter in {signature.dtype}. {timing}",
        "It allocates nothing, keeps no state and has a fixed bound on each loop, so any thread or "
        "interrupt may call it. Arrays are flat, row after row. An output may be the memory of an "
        "input. Link with -lm, and build without -ffast-math.",
        f"The certificate's verdict: {certificate.verdict}. It is about the filter, in exact "
        f"arithmetic. {name}_check.c tests what your compiler makes of it.",
        *(f"- {c.status}, {c.name}: {c.text}" for c in certificate.claims if c.vital),
    ]
    sizes = {"STATE": signature.state[-1], "INPUT": signature.command[-1]}
    if signature.rows:
        sizes["ROBOT"] = signature.rows[0]
    if signature.sightings:
        sizes["OBSTACLE"] = len(signature.sightings.blank["centres"])
    statuses = [
        f"  {macro}_{code.name} = {code.value}{',' * (code != max(Status))} /* {_STATUSES[code]} */"
        for code in Status
    ]
    parts = [
        _comment(about),
        f"#ifndef {macro}_CBFJAX_H\n#define {macro}_CBFJAX_H",
        "\n".join(f"#define {macro}_{key}_COUNT {size}" for key, size in sizes.items()),
        *([f"#define {macro}_DT {single.dt!r}"] if single.dt else []),
        _comment(["An estimate, on the high side, at -O1 or above. -fstack-usage gives yours."])
        + f"\n#define {macro}_STACK_BYTES {stack_bytes(functions)}",
        f"#if !defined({macro}_API) && defined(__CUDACC__)\n#define {macro}_API __host__ __device__"
        f"\n#elif !defined({macro}_API)\n#define {macro}_API\n#endif",
        '#ifdef __cplusplus\nextern "C" {\n#endif',
        "\n".join([f"enum {name}_status {{", *statuses, "};"]),
    ]
    if first.obstacles:
        note = "What is seen now. All zeros means that nothing is."
        if any(one.name.endswith("_distances") for one in first.obstacles):
            note = "What is seen now. Each field must be filled in."
        parts.append(_struct(f"{name}_obstacles", [note], first.obstacles))
    if first.details:
        named = [f"- nearest = {k}: {one}" for k, one in enumerate(single.safe_set.names)]
        notes = ["For logs and displays.", *(named if "nearest" in first.results else [])]
        parts.append(_struct(f"{name}_details", notes, first.details))
    if signature.remembers:
        note = "The first state, for a robot at x that does not accelerate."
        parts.append(f"{_comment([note])}\n{start_head(first)};")
    meanings, named_velocities = _MEANINGS, single.system.layout.velocities
    if named_velocities:
        state = ", ".join(["x, y, heading", *(one.name for one in named_velocities)])
        meanings = meanings | {"x": state, "next_x": f"{state}. Send all after the heading"}
    if signature.given is not None:
        meanings = meanings | {"given": f"your data: {'; '.join(signature.given.places)}"}
    for function in functions:
        fields = [_described(one, meanings) for one in (*function.inputs, *function.outputs)]
        note = f"Returns a status. Only {macro}_SOLVED carries the guarantee."
        if "x" in function.results and named_velocities:
            note += " Pass the measured pose, and the velocity that was last sent."
        elif "x" in function.results and not signature.remembers:
            note += " Pass the last next_x back as x, and never the measured state."
        heads = [f"{macro}_API {function.head(more)};" for more in {False, bool(function.details)}]
        parts.append("\n".join([_comment([note, *(f"- {field}" for field in fields)]), *heads]))
    return "\n\n".join([*parts, "#ifdef __cplusplus\n}\n#endif", "#endif\n"])


def stack_bytes(functions: list[Function]) -> int:
    details = sum(8 * one.size for one in functions[0].details)
    return max(function.body.stack for function in functions) + details


def _described(field: Field, meanings: dict[str, str] = _MEANINGS) -> str:
    shape = "".join(f"[{size}]" for size in field.shape)
    meaning = meanings.get(re.sub(r"^field\d+_", "", field.name), "as in Python")
    return f"{field.name}{shape}: {meaning}"


def _struct(name: str, notes: list[str], fields: list[Field]) -> str:
    members = [f"  {field.member}; /* {_described(field, _MEMBERS)} */" for field in fields]
    return "\n".join([_comment(notes), f"typedef struct {name} {{", *members, f"}} {name};"])


def _comment(paragraphs: Iterable[str]) -> str:
    """Names come from users' files, so all that could end or splice a comment is replaced."""
    lines: list[str] = []
    for paragraph in paragraphs:
        text = re.sub(r"[^ -~]|[*?\\]", "_", paragraph.translate(_SPELT))
        listed = text.startswith("- ")
        lines += [""] * (bool(lines) and not listed)
        lines += textwrap.wrap(text, 94, subsequent_indent="  " * listed)
    if len(lines) == 1:
        return f"/* {lines[0]} */"
    return "\n".join(["/*", *(f" * {line}".rstrip() for line in lines), " */"])
