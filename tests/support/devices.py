"""Running part of a test in fresh processes, which form a job on the loopback address."""

import os
import pickle
import socket
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

HEARTBEAT = 10


def launch(function, folder, devices=1, processes=1):
    """Start `function(index, folder)` in each process. It must be at the top of a test file."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    where = function.__code__.co_filename, function.__name__, folder, devices, processes, port
    # A job of several processes can hang when it finds its programs in JAX's cache on disk.
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "0"}

    def start(index):
        with (folder / f"errors{index}").open("w") as errors:
            command = [sys.executable, __file__, *map(str, where), str(index)]
            return subprocess.Popen(command, stderr=errors, env=environment)

    return list(map(start, range(processes)))


def run(function, folder, devices=1, processes=1, seconds=300):
    """What each process returned."""
    running = launch(function, folder, devices, processes)
    try:
        codes = [process.wait(seconds) for process in running]
    finally:
        for process in running:
            process.kill()
            process.wait()
    errors = [(folder / f"errors{index}").read_text()[-3000:] for index in range(processes)]
    assert not any(codes), "\n".join(errors)
    return [pickle.loads((folder / f"result{i}").read_bytes()) for i in range(processes)]


def _main(file, name, folder, *numbers):
    import runpy

    import jax

    devices, processes, port, index = map(int, numbers)
    jax.config.update("jax_num_cpu_devices", devices)
    if processes > 1:
        from jaxlib import _jax

        # By default it would listen on the address of the machine's name.
        _jax.make_gloo_tcp_collectives = partial(
            _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
        )
        jax.distributed.initialize(
            f"127.0.0.1:{port}",
            processes,
            index,
            cluster_detection_method="deactivate",
            coordinator_bind_address=f"127.0.0.1:{port}",
            heartbeat_timeout_seconds=HEARTBEAT,
        )
    warnings.simplefilter("ignore")
    result = runpy.run_path(file)[name](index, Path(folder))
    (Path(folder) / f"result{index}").write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    _main(*sys.argv[1:])
