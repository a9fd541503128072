"""The package's shape: its layers, its public names, and the examples in its docs."""

import ast
import graphlib
import importlib.util
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import pytest

import cbfjax as cj

ROOT = Path(__file__).parents[1]
# A module may import only from its own entry, or from those before it.
LAYERS = """
    _arrays _extras _linalg _status _progress _bundled _atomic _cache _memo _waiting _callback _html
    _codegen _taylor
    _kernel _limits _sides _leaves _recording _indexing _refusals
    _geometry _systems _obstacles _bodies _robots systems _uncertainty _solvers solvers _stopping
    _barriers _sweeping _constraints constraints _backups _rollout backups _safe_set _filter
    _fleet _setpoint _chunks _batch _compile _envs _gym gym _torch torch _simulate policies metrics
    _certify _design _evaluate _explain _risk _tune _store _fit _export _scenario _report plot
    _ros _lerobot lerobot _cli __main__
"""
PUBLIC = {
    "": """Ball Body Box ChunkFilter
        Fleet Gains Loss Memory Obstacles Polytope Region SafeEnv SafeSet
        SafetyFilter SetpointFilter StatefulPlant StatefulPolicy Status Uncertainty backups certify
        compare compile constraints design estimate_risk evaluate explain export_c falsify fit
        load_filter load_scenario metrics people plot policies
        report save_filter save_runs simulate
        solvers sweep systems tune which_path""",
    "backups": "LQR Policy Swerve",
    "metrics": "Requirement energy share_filtered time_to_goal",
    "constraints": """Avoid Constraint Contact Function Inside SelfCollision SpeedZone State Things
        Tilt ToolSpeed""",
    "systems": """Car CartPole DifferentialDrive DoubleIntegrator FixedWing Multirotor
        Omnidirectional SprungLoad TwoLinkArm from_functions from_mass_matrix from_mjcf from_ode
        from_urdf join""",
    "solvers": "ActiveSet Qpax",
    "policies": "Chunks GoTo",
    "plot": "animate body causes fit obstacles paths region risk safe_slice series tuning",
    "gym": "SafetyWrapper",
}


def imports():
    """For each file, the files that it imports anywhere: in functions and for types too."""
    package = ROOT / "cbfjax"
    files = {
        path.relative_to(package).with_suffix("").parts: path for path in package.rglob("*.py")
    }

    def file_of(parts):
        return next((name for name in (parts, (*parts, "__init__")) if name in files), None)

    graph = {name: set() for name in files if name != ("__init__",)}
    for name in graph:
        for node in ast.walk(ast.parse(files[name].read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (*name[: -node.level], *(node.module.split(".") if node.module else ()))
                graph[name] |= {file_of((*base, a.name)) or file_of(base) for a in node.names}
        graph[name].discard(("__init__",))  # for the version
    return graph


def test_no_import_circle_joins_any_files():
    graphlib.TopologicalSorter(imports()).prepare()


def test_imports_run_one_way():
    order = LAYERS.split()
    for name, targets in imports().items():
        assert all(order.index(target[0]) <= order.index(name[0]) for target in targets), name


def test_filters_print_in_a_line_or_two():
    rooms = cj.Region.from_polygon([(0, 0), (9, 0), (9, 9), (0, 9)], [[(1, 1), (2, 1), (2, 3)]])
    avoid = cj.constraints.Avoid(cj.Body.ball(0.1))
    safe_set = cj.SafeSet(rooms, braking=cj.Ball(1), constraints=[avoid])
    filt = cj.SafetyFilter(cj.systems.DoubleIntegrator(2), safe_set, cj.Ball(2), dt=0.1)
    assert all(len(repr(one)) < 200 and "\n" not in repr(one) for one in (rooms, safe_set, filt))


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_are_these_and_are_documented(name):
    module, page = getattr(cj, name) if name else cj, (ROOT / "docs/api.md").read_text()
    assert [n for n in dir(module) if n[0] != "_"] == sorted(PUBLIC[name].split())
    for public in PUBLIC[name].split():
        assert getattr(module, public).__doc__ and public in page


def test_importing_has_no_side_effect():
    program = (
        "import cbfjax as cj, jax, sys; [getattr(cj, name) for name in cj.__all__];"
        "from jax._src.xla_bridge import backends_are_initialized as started;"
        "assert not (started() or jax.config.jax_enable_x64 or 'matplotlib.pyplot' in sys.modules)"
    )
    result = subprocess.run(
        [sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True
    )
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")


def examples(path):
    return [
        textwrap.dedent(block)
        for block in re.findall(r"```python\n(.*?)```", path.read_text(), re.S)
    ]


PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/**/*.md")),
    *sorted(ROOT.glob("cbfjax/**/*.py")),
]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * ("docs" in page.parts))
        for page in filter(examples, PAGES)
    ],
)
def test_examples_run_in_float32(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        for block in examples(page):
            if "import torch" not in block or importlib.util.find_spec("torch"):
                exec(compile(block, str(page), "exec"), names)


def test_the_scenario_in_the_docs_loads(tmp_path):
    text = re.search(r"```toml\n(.*?)```", (ROOT / "docs/scenarios.md").read_text(), re.S)[1]
    (tmp_path / "example.toml").write_text(text)
    assert cj.load_scenario(tmp_path / "example.toml").filter.system.n == 2
