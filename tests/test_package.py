"""The package's shape: its layers, its public names, and the examples in its docs."""

import ast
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
    _arrays _extras _linalg _status _progress _bundled _kernel _limits _geometry _systems systems
    _solvers solvers _safe_set _proposals _sampling _projection _filter _gym gym _simulate _certify
    _evaluate _tune _store _scenario _report plot _cli __main__
"""
PUBLIC = {
    "": """Ball Box Gains Loss Polytope Region SafeSet SafetyFilter StatefulPolicy Status
        Uncertainty certify design evaluate falsify load_filter load_scenario plot save_filter
        save_runs simulate solvers sweep systems tune""",
    "systems": """CartPole DoubleIntegrator SprungLoad TwoLinkArm from_functions from_mass_matrix
        from_mjcf from_urdf""",
    "solvers": "ActiveSet Qpax",
    "plot": "paths region safe_slice series tuning",
    "gym": "SafetyWrapper",
}


def test_imports_run_one_way():
    order = LAYERS.split()
    for path in (ROOT / "cbfjax").rglob("*.py"):
        parts = path.relative_to(ROOT / "cbfjax").with_suffix("").parts
        for node in ast.parse(path.read_text()).body if parts != ("__init__",) else ():
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                targets = [node.module] if node.module else [alias.name for alias in node.names]
                for target in set(targets) - {"__version__"}:
                    assert order.index(target.split(".")[0]) < order.index(parts[0]), (path, target)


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


PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("cbfjax/**/*.py"))]


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run_in_float32(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    with jax.enable_x64(False), jax.numpy_rank_promotion("allow"):
        for block in examples(page):
            exec(compile(block, str(page), "exec"), names)


def test_the_scenario_in_the_docs_loads(tmp_path):
    text = re.search(r"```toml\n(.*?)```", (ROOT / "docs/scenarios.md").read_text(), re.S)[1]
    (tmp_path / "example.toml").write_text(text)
    assert cj.load_scenario(tmp_path / "example.toml").filter.system.n == 2
