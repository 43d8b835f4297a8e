"""One device, four host devices and two processes give the same answers."""

import functools
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import lsmjax as lsm
from tests.api import on_devices


def run(folder, *processes):
    """Run the script once for each list of arguments, all at once, and load what each saved."""
    files = [folder / f"{i}.npz" for i in range(len(processes))]
    # No proxy that is set for this process may reach those.
    unset = ["http_proxy", "https_proxy", "grpc_proxy"]
    if len(processes) > 1:
        # Two processes that start from a filled compilation cache wait on each other for ever.
        unset.append("jax_compilation_cache_dir")
    settings = {
        "cwd": Path(__file__).parents[2],
        "env": {name: value for name, value in os.environ.items() if name.lower() not in unset},
    }
    script = [sys.executable, "-W", "error::UserWarning", "-m", "tests.api.on_devices"]
    started = [
        subprocess.Popen([*script, file, *own], **settings)
        for file, own in zip(files, processes, strict=True)
    ]
    try:
        assert [process.wait(timeout=300) for process in started] == [0] * len(started)
    finally:
        for process in started:
            process.kill()
    return [dict(np.load(file)) for file in files]


@functools.cache
def on_one_device():
    return on_devices.spread_answers(), on_devices.sharded_answers(np.asarray)


def check(found, kinds):
    spread, sharded = on_one_device()
    for name, expected in spread.items():
        np.testing.assert_allclose(found[f"spread {name}"], expected, rtol=1e-12, err_msg=name)
    assert found["devices spread grids evaluated"] == 4
    assert found["share even"] == 1 / 4
    for name, expected in sharded.items():
        for kind in kinds:
            np.testing.assert_allclose(found[f"{kind} {name}"], expected, rtol=1e-12, err_msg=name)
            assert found[f"share {kind} {name}"] == 1 / 4, (kind, name)


@pytest.mark.slow
def test_four_host_devices(tmp_path):
    (found,) = run(tmp_path, [])
    check(found, ["Explicit", "Auto"])
    np.testing.assert_allclose(found["refits"], on_devices.refits(), atol=1e-9)


@pytest.mark.slow
def test_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for found in run(tmp_path, ["0", address], ["1", address]):
        check(found, ["Explicit"])


@pytest.mark.parametrize("devices", [0, -1, 999, True, "gpu", [], [0], "twice"])
def test_devices_that_do_not_exist(devices):
    devices = jax.devices()[:1] * 2 if devices == "twice" else devices
    with lsm.options(devices=devices), pytest.raises(lsm.LsmjaxError, match="a count from 1 to"):
        on_devices.evaluate(on_devices.COEF, on_devices.VCOV)
