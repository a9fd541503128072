"""Process-wide JAX settings, which only the command line may choose."""

import argparse
import os
import sys

import jax

from .._cache import cache_root
from .._kernel.device import cores

_HEARTBEAT_SECONDS = 30


def configure_jax(args: argparse.Namespace) -> None:
    """The cache and the count of devices are left alone if JAX's own variables set them."""
    jax.config.update("jax_enable_x64", args.command == "export" or not args.float32)
    if args.command == "ros":  # One call at a time is quicker there, and takes no GPU's memory.
        jax.config.update("jax_platforms", "cpu")
    if args.command == "run":
        _join_hosts(args)
    # Only process 0 fills the cache, so it saves a cluster no time. With JAX 0.12 on a CPU, a
    # cached program can also wait for ever on a peer that has compiled its own.
    if not jax.distributed.is_initialized():
        _cache_compilations()


def _cache_compilations() -> None:
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = cache_root()
        except (OSError, RuntimeError):
            return  # Without a home folder, the only cost is compiling again.
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _join_hosts(args: argparse.Namespace) -> None:
    given = [value is not None for value in (args.coordinator, args.processes, args.process_id)]
    if not any(given):
        return
    if not all(given) or args.process_id >= args.processes:
        raise ValueError("Give --coordinator, --processes N and --process-id from 0 to N - 1.")
    host, _, port = args.coordinator.rpartition(":")
    if not host or not port.isdecimal():
        raise ValueError(f"--coordinator must be HOST:PORT, got {args.coordinator!r}.")
    # Across hosts a device computes on one core, so each core becomes a device.
    counted = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if not counted and "JAX_NUM_CPU_DEVICES" not in os.environ:
        jax.config.update("jax_num_cpu_devices", cores())
    jax.distributed.initialize(
        args.coordinator,
        args.processes,
        args.process_id,
        cluster_detection_method="deactivate",
        coordinator_bind_address=args.coordinator,
        heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
    )
    # The CPU's collectives greet on stdout as they connect, and stdout is for the result.
    sys.stdout = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
