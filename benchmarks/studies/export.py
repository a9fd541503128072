"""Exported C: strict builds, hostile calls, a Cortex-M4, and a GPU's compiler.

The last two need `arm-none-eabi-gcc` with newlib, `qemu-system-arm` and `nvcc`.
"""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np

import cbfjax as cj
from benchmarks.cases import arm_filter
from benchmarks.exported import SANITISED, STRICT, hostile_calls
from benchmarks.timing import judge
from benchmarks.workloads import panda_filter

CALLS = 10**6
REPLAY = """
#include <stdio.h>
#include "guard.h"
int main(void) {
  double call[GUARD_STATE_COUNT + GUARD_INPUT_COUNT], answer[GUARD_INPUT_COUNT + 1];
  while (fread(call, sizeof call, 1, stdin)) {
    answer[GUARD_INPUT_COUNT] = guard_step(call, call + GUARD_STATE_COUNT, answer);
    fwrite(answer, sizeof answer, 1, stdout);
  }
  return 0;
}
"""
# The vector table of a bare Cortex-M4. It turns the floating-point unit on, and enters newlib.
RESET = """
void _start(void);
static void reset(void) {
  *(volatile unsigned *)0xE000ED88 |= 0xFu << 20;
  __asm__ volatile("dsb; isb");
  _start();
}
__attribute__((section(".vectors"), used))
static void (*const vectors[])(void) = {(void (*)(void))0x20400000, reset};
"""
KERNEL = """
#include "guard.c"
__global__ void filter_all(int count, const float *x, const float *u_nom, float *u, int *status) {
  const int k = blockIdx.x * blockDim.x + threadIdx.x, at = k * GUARD_INPUT_COUNT;
  if (k < count) status[k] = guard_step(x + k * GUARD_STATE_COUNT, u_nom + at, u + at);
}
"""


def run(folder, *command, given=None):
    done = subprocess.run(command, cwd=folder, input=given, capture_output=True, timeout=1800)
    assert done.returncode == 0, (done.stdout[-2000:], done.stderr.decode()[-2000:])
    return done


def program(folder, text, *flags):
    (folder / "main.c").write_text(text)
    run(folder, "cc", *flags, "guard.c", "main.c", "-lm", "-o", "main")
    return folder / "main"


def among_obstacles():
    posts = cj.Obstacles(np.random.default_rng(0).uniform(1, 9, (8, 2)), 0.3)
    return cj.design(
        cj.systems.DoubleIntegrator(2),
        cj.Region.box([0, 0], [10, 10]),
        inputs=cj.Ball(3.0),
        velocity=cj.Ball(2.0),
        dt=0.05,
        constraints=[cj.constraints.Avoid(cj.Body.ball(0.2), posts)],
    )


def hostile(name, filt, folder):
    cj.export_c(filt, folder)
    run(folder, "cc", *STRICT, "-O2", "guard.c", "guard_check.c", "-lm", "-o", "check")
    run(folder, folder / "check")
    xs, u_noms = hostile_calls(filt, CALLS)
    replay = program(folder, REPLAY, *STRICT, *SANITISED, "-O1")
    got = np.frombuffer(run(folder, replay, given=np.hstack([xs, u_noms]).tobytes()).stdout)
    return compared(name, filt, xs, u_noms, got.reshape(CALLS, -1))


def compared(name, filt, xs, u_noms, got):
    """XLA does the calls one by one. Where C differs, they are repeated with other last bits."""
    in_turn = jax.jit(lambda *calls: jax.lax.map(lambda one: filt(*one), calls))

    def errors_of(us, expected):
        return np.abs(us - expected).max(axis=1) / (1 + np.abs(expected).max(axis=1))

    expected = in_turn(xs, u_noms)
    errors = errors_of(got[:, :-1], expected.u)
    print(f"  {name}: statuses {np.bincount(expected.status)}")
    print(f"  the worst error within 1e-9 is {errors[errors <= 1e-9].max():.0e}")
    for k in np.flatnonzero(~(errors <= 1e-9))[:10]:
        nudges = np.random.default_rng(0).normal(1, 1e-14, xs.shape)
        again = in_turn(xs[k] * nudges, np.broadcast_to(u_noms[k], u_noms.shape)).u
        share = np.mean(errors_of(got[k, :-1], again) <= 1e-9)
        print(f"  call {k} (status {got[k, -1]:.0f}) is off by {errors[k]:.0e}; ", end="")
        print(f"nudged by 1e-14, XLA gives C's answer {share:.2%} of the time")
    return [
        judge(f"{name}, statuses that differ", np.sum(got[:, -1] != expected.status), most=0),
        judge(f"{name}, answers off by over 1e-9", np.sum(~(errors <= 1e-9)), most=0),
    ]


def microcontroller(files):
    folder, gcc = files.source.parent, "arm-none-eabi-gcc"
    if not (shutil.which(gcc) and shutil.which("qemu-system-arm")):
        print("  not run: the Cortex-M4 needs its compiler and QEMU")
        return []
    flags = "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-O2"
    run(folder, gcc, *flags, *STRICT, "-Wdouble-promotion", "-fstack-usage", "-c", "guard.c")
    run(folder, gcc, *flags, "-r", "guard.o", "-lm", "-lgcc", "-o", "linked.o")
    sizes = run(folder, "arm-none-eabi-size", "linked.o").stdout.splitlines()[1].split()
    stack = sum(map(int, re.findall(r"\t(\d+)\t", (folder / "guard.su").read_text())))
    (folder / "reset.c").write_text(RESET)
    link = "--specs=rdimon.specs", "-Wl,--section-start=.vectors=0", "-o", "check.elf"
    run(folder, gcc, *flags, "reset.c", "guard_check.c", "guard.o", "-lm", *link)
    board = "-M", "mps2-an386", "-nographic", "-nic", "none", "-semihosting", "-kernel", "check.elf"
    said = run(folder, "qemu-system-arm", *board, given=b"").stdout.decode().strip()
    print(f"  under QEMU, {said}; {stack:,} bytes of stack, estimated at {files.stack_bytes:,}")
    return [
        bool(re.search(r"(\d+) of \1 calls", said)) and stack <= files.stack_bytes,
        judge("the drone for a Cortex-M4, with libm, in kB", int(sizes[3]) / 1e3, most=100),
    ]


def device_code(files):
    if not shutil.which("nvcc"):
        print("  not compiled for a GPU: it needs nvcc")
        return
    (files.source.parent / "kernel.cu").write_text(KERNEL)
    done = run(files.source.parent, "nvcc", "-arch=sm_80", "-Xptxas", "-v", "-c", "kernel.cu")
    lines = re.findall(r"\d+ bytes stack frame.*|Used \d+ registers", done.stderr.decode())
    print("  as device code for sm_80: " + "; ".join(lines))


def main():
    drone, met = cj.load_scenario("drone").filter, []
    filters = {"arm": arm_filter(), "drone": drone}
    filters |= {"eight obstacles": among_obstacles(), "Panda": panda_filter()}
    with tempfile.TemporaryDirectory() as folder:
        files = cj.export_c(drone, folder, dtype="float32")
        met += microcontroller(files)
        device_code(files)
        for name, filt in filters.items():
            met += hostile(name, filt, Path(folder))
    return all(met)
