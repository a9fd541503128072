"""Public maps judged by shapely, and plants that the filter did not write: MuJoCo and Gymnasium."""

import gymnasium
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import cbfjax as cj
from benchmarks.studies import maps, panda


@pytest.mark.parametrize("name", ["px4_geofence_avoid.plan", "tb3_sandbox.yaml"])
@pytest.mark.slow
def test_hostile_runs_and_a_follower_on_a_map(shared_data, name):
    broken, failed, miss = maps.trial(shared_data / "regions" / name, runs=32)
    assert (broken, failed) == (0, 0) and miss < 0.01


@pytest.mark.slow
def test_the_panda_in_mujoco():
    filt = cj.load_scenario("panda").filter
    rooms, failed = panda.trial(filt, 0, filtered=True)
    assert min(rooms.values()) >= 0 and rooms["speed"] < 0.1 and not failed
    rooms, _ = panda.trial(filt, 0, filtered=False, seconds=2.0)
    assert max(rooms["position"], rooms["keep-out"], rooms["speed"]) < 0


NORMALS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1.0]])


def reacher(wrapped):
    env = gymnasium.make("Reacher-v5", max_episode_steps=1000)
    # Each joint has an armature of 1, a damping of 1 and a gear of 200; the links add little.
    system = cj.systems.from_functions(lambda x: -x[2:], lambda x: 200 * jnp.eye(2), 2, 2)
    safe_set = cj.SafeSet(cj.Region.from_halfspaces(NORMALS, [1.0] * 4), 8.0, 0.2)
    filt = cj.SafetyFilter(system, safe_set, cj.Box(-1, 1), dt=0.02)
    return cj.gym.SafetyWrapper(env, filt) if wrapped else env


@pytest.mark.parametrize("wrapped", [True, False])
def test_reacher_under_random_actions(wrapped):
    env, margins, reports = reacher(wrapped), [], []
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(1000):
        reports.append(env.step(env.action_space.sample())[-1].get("safety"))
        margins.append(min(NORMALS @ env.unwrapped.data.qpos[:2] + 1))
    assert (min(margins) >= 0) == wrapped
    if wrapped:
        assert all(report["ok"] and report["status"] == 0 for report in reports)
        assert 0.1 < np.mean([report["intervened"] for report in reports]) < 0.9


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_wrapper_passes_gymnasiums_checker():
    env = reacher(wrapped=True)
    check_env(env, skip_render_check=True)
    with pytest.raises(ValueError, match=r"dt must be the environment's, 0\.02"):
        cj.gym.SafetyWrapper(
            env,
            cj.SafetyFilter(
                cj.systems.DoubleIntegrator(2), cj.load_scenario("arm").filter.safe_set, dt=0.1
            ),
        )
