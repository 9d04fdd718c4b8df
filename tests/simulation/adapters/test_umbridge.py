import json
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_metamix as pmm
from pymc_metamix.errors import InputError, StorageError
from pymc_metamix.simulation.adapters import umbridge_run
from pymc_metamix.simulation.adapters.umbridge import UMBridgeSimulator
from pymc_metamix.simulation.cache.fingerprint import fingerprint
from pymc_metamix.simulation.runs import SINGLE, Request
from pymc_metamix.simulation.signature import check_signature
from pymc_metamix.simulation.store import RunStore
from pymc_metamix.stages.shortcuts.extra_times import PAIRS
from tests.fitting.small import arguments
from tests.simulation.simulators import TIMES, decay

NAMES = ["k", "scale"]


@pytest.fixture(scope="module")
def url():
    command = [sys.executable, Path(__file__).with_name("umbridge_server.py")]
    with (
        pytest.MonkeyPatch.context() as patch,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server,
    ):
        patch.setenv("no_proxy", "127.0.0.1")
        try:
            yield f"http://127.0.0.1:{int(server.stdout.readline())}"
        finally:
            server.kill()


def test_times_events_and_config_reach_the_model(url):
    simulator = UMBridgeSimulator(url, "decay", NAMES, outputs=["a", "b"], config={"outputs": 2})
    doses = pd.DataFrame({"amount": [2, 3], "rate": [np.nan, 1.0]})
    result = simulator(TIMES, scale=2.0, k=0.5, events=doses)
    np.testing.assert_allclose(result["a"], 10 * decay(TIMES, 0.5))
    np.testing.assert_allclose(result["b"], 20 * decay(TIMES, 0.5))


def test_a_model_with_times_of_its_own(url):
    simulator = UMBridgeSimulator(url + "/", "decay", NAMES, times=[0, 1, 2, 3])
    np.testing.assert_allclose(simulator([1, 3 + 1e-14], k=1.0, scale=1.0), np.exp([-1, -3]))
    with pytest.raises(ValueError, match=r"t=1\.5 is not among"):
        simulator([1.5], k=1.0, scale=1.0)


@pytest.mark.parametrize("times", [None, [0, 1, 2, 3]])
def test_a_fit_tries_extra_times_only_on_a_model_without_times_of_its_own(url, times):
    simulator = UMBridgeSimulator(url, "decay", NAMES, times=times)
    rng, t, subject = np.random.default_rng(0), np.tile(np.arange(4.0), 8), np.repeat(range(8), 4)
    y = np.exp(-rng.lognormal(-1.0, 0.3, 8)[subject] * t) + rng.normal(0.0, 0.03, 32)
    data = pd.DataFrame({"id": subject, "t": t, "y": y})
    parameters = {"k": 0.5, "scale": pmm.Parameter(1.0, random=False, fixed=True)}
    fit = pmm.fit(**arguments(simulator=simulator, data=data, parameters=parameters))
    # Where no shortcut is checked, one run may be repeated to see whether the model is random.
    assert fit.runs - len(fit.emulator.x) in ((0, 1) if times else (PAIRS + 1,))


def test_workers_failures_and_the_cache(url, tmp_path):
    batch = [Request(TIMES, {"k": k, "scale": 1.0}) for k in (1.0, -1.0)]
    with RunStore(
        UMBridgeSimulator(url, "decay", NAMES), cores=2, cache=tmp_path / "runs"
    ) as store:
        good, bad = store.run(batch)
    np.testing.assert_allclose(good.values[SINGLE], decay(TIMES, 1.0))
    assert "the model raised an error" in bad.failure
    again = RunStore(UMBridgeSimulator(url, "decay", NAMES), cache=tmp_path / "runs")
    assert [run.cached for run in again.run(batch)] == [True, True]
    with pytest.raises(StorageError, match="config was edited"):
        RunStore(
            UMBridgeSimulator(url, "decay", NAMES, config={"level": 2}), cache=tmp_path / "runs"
        )


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        (["k"], {}, "takes 2 numbers"),
        (NAMES, {"config": {"outputs": 2}}, "2 output vectors"),
        (NAMES, {"times": [0, 1, 2]}, "for 3 times"),
    ],
)
def test_a_model_of_another_shape_is_named(url, inputs, options, message):
    with pytest.raises(ValueError, match=message):
        UMBridgeSimulator(url, "decay", inputs, **options)(TIMES, k=1.0, scale=1.0)


@pytest.mark.parametrize(
    ("name", "inputs", "options", "message"),
    [
        ("forward", NAMES, {}, r"choose one of \['decay'\]"),
        ("decay", "k", {}, "distinct names"),
        ("decay", NAMES, {"times": [1, 0]}, "increasing"),
        ("decay", NAMES, {"config": {"grid": TIMES}}, "JSON"),
    ],
)
def test_bad_arguments(url, name, inputs, options, message):
    with pytest.raises(InputError, match=message):
        UMBridgeSimulator(url, name, inputs, **options)


def test_an_input_that_the_model_does_not_take(url):
    with pytest.raises(InputError, match="did you mean 'scale'"):
        check_signature(UMBridgeSimulator(url, "decay", NAMES), ["k", "scales"])


def test_a_server_that_is_not_there(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="No UM-Bridge server answers"):
            UMBridgeSimulator(f"http://127.0.0.1:{reserved.getsockname()[1]}", "decay", NAMES)


def test_a_silent_port_is_given_up(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(umbridge_run, "PROMPT", 0.2)
    with (
        socket.create_server(("127.0.0.1", 0)) as silent,
        pytest.raises(InputError, match="imeout"),
    ):
        UMBridgeSimulator(f"http://127.0.0.1:{silent.getsockname()[1]}", "decay", NAMES)


@pytest.fixture
def gateway(monkeypatch):
    """A simulator, and a list of the statuses with which its next questions are answered."""
    faults = []

    class Gateway(BaseHTTPRequestHandler):
        def do_GET(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            answer = {
                "protocolVersion": 1.0,
                "models": ["m"],
                "inputSizes": [1],
                "output": [[1] * 3],
            }
            status = faults.pop() if faults else 200
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(answer).encode() if status == 200 else b"<html>")

        do_POST = do_GET

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(umbridge_run, "PAUSES", (0.0, 0.0))
    with HTTPServer(("127.0.0.1", 0), Gateway) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield UMBridgeSimulator(f"http://127.0.0.1:{server.server_port}", "m", ["k"]), faults
        server.shutdown()


@pytest.mark.parametrize("status", [500, 502, 504])
def test_a_gateways_fault_is_tried_again_and_never_cached(gateway, tmp_path, status):
    simulator, faults = gateway
    first, second = ([Request(TIMES, {"k": k})] for k in (1.0, 2.0))
    store = RunStore(simulator, cache=tmp_path / "runs")
    faults += [status] * 2
    assert store.run(first)[0].failure is None
    faults += [status] * 100
    assert str(status) in store.run(second)[0].failure
    faults.clear()
    assert RunStore(simulator, cache=tmp_path / "runs").run(second)[0].failure is None


@pytest.mark.slow
@pytest.mark.parametrize("cores", [1, 2])
def test_waiting_behind_a_slow_run_does_not_count_against_the_timeout(url, cores):
    batch = [Request(TIMES, {"k": k, "scale": 1.0}) for k in (1.0, -4.0, 2.0, 3.0)]
    with RunStore(UMBridgeSimulator(url, "decay", NAMES), cores=cores, timeout=1.5) as store:
        failures = [run.failure for run in store.run(batch)]
    assert failures == [None, "passed the timeout of 1.5 s", None, None]


@pytest.mark.slow
def test_a_curve_that_stops_is_no_lost_connection(url):
    found = UMBridgeSimulator(url, "decay", NAMES)([1, 2, 3], k=-5.0, scale=2.0)
    np.testing.assert_array_equal(found, [2, np.nan, -np.inf])


def test_the_input_sizes_are_asked_for_again_only_if_they_change(url, monkeypatch):
    asked, ask = [], umbridge_run._ask_once
    monkeypatch.setattr(umbridge_run, "_ask_once", lambda *a: asked.append(a[1]) or ask(*a))
    simulator = UMBridgeSimulator(url, "decay", NAMES)
    before = fingerprint(simulator)
    for times in ([1.0], [2.0, 3.0], [4.0]):
        np.testing.assert_allclose(simulator(times, k=1.0, scale=1.0), np.exp(-np.array(times)))
    assert asked == ["InputSizes", "Evaluate", "Evaluate", "Evaluate"]
    assert fingerprint(simulator) == before
    # At this time the server wants both numbers in one vector.
    np.testing.assert_allclose(simulator([7.0], k=1.0, scale=1.0), np.exp(-7))
