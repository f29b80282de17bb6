"""The relays that are compared, each under the same load from perf/load.rs."""

import json
import os
import shutil
from dataclasses import dataclass
from statistics import median

from networks import FAR_IP, IN_FAR, IN_NEAR, NEAR_IP
from rig import Process, Rig, Words, free_port, is_listening, stop, wait_for

ROUNDS = 3
OPEN_TO_ALL = ("--set", "auth.register.require_approval=false")
Figures = dict[str, float]


@dataclass
class Setup:
    relay: str
    load: Words = ()
    hub: Words = ("--cores", 1)
    scheme: str = ""
    # The relay on CPU 0 and the load on CPU 1.
    pinned: bool = True
    veth: bool = False
    # ringhaul's own choice on loopback. Otherwise it keeps the system's congestion control, as its peers do.
    reno: bool = False


def haproxy(rig: Rig, front: str, back: str, prefix: Words = (), *, splice: bool = True) -> Process:
    """Small frames cost it less without `splice`, and with its own buffer size."""
    sizes = "tune.pipesize 1048576\n  tune.bufsize 262144" if splice else ""
    (rig.root / "haproxy.cfg").write_text(
        f"""global
  nbthread 1
  maxconn 2500
  {sizes}
listen relay
  mode tcp
  timeout connect 10s
  timeout client 10m
  timeout server 10m
  {"option splice-request" if splice else ""}
  bind {front}
  server sink {back}
"""
    )
    process = rig.spawn([*prefix, "haproxy", "-f", "haproxy.cfg"])
    wait_for("HAProxy", lambda: is_listening(process, int(front.rsplit(":")[1])))
    return process


def start(rig: Rig, setup: Setup) -> tuple[Process, list[object]]:
    """Gives the process, and the words that point the load at it."""
    prefix = [*(IN_FAR if setup.veth else ()), *(("taskset", "-c", 0) if setup.pinned else ())]
    host, back = (FAR_IP, NEAR_IP) if setup.veth else ("127.0.0.1", "127.0.0.1")
    port = free_port()
    address, backend = f"{host}:{port}", f"{back}:{free_port()}"
    if setup.relay == "ringhaul":
        quiet = ("--quiet", "--set", "link.dead_sec=1h", "--set", "link.heartbeat_sec=1h")
        pacing = ("--set", f"link.pace_loopback={str(not setup.reno).lower()}")
        hub = rig.hub(*setup.hub, *quiet, *pacing, *OPEN_TO_ALL, listen=setup.scheme + address, prefix=prefix)
        return hub.process, ["hub", hub.address, "--state", "state"]
    if setup.relay in ("haproxy", "haproxy-copying"):
        process = haproxy(rig, address, backend, prefix, splice=setup.relay == "haproxy")
        return process, ["proxy", address, "--backend", backend]
    if setup.relay == "nats":
        process, words = rig.spawn([*prefix, nats_server(), "-a", host, "-p", port]), ["nats", address]
    else:
        # It keeps its files beside its executable.
        program = shutil.copy(os.environ["RINGHAUL_TEST_MYFLOWHUB"], rig.root)
        process, words = rig.spawn([*prefix, program, "-addr", address]), ["hub", address, "--state", "state"]
    wait_for(setup.relay, lambda: is_listening(process, port))
    return process, [*words]


def nats_server() -> str:
    program = shutil.which("nats-server")
    assert program, "nats-server is not on the PATH"
    return program


def once(rig: Rig, setup: Setup) -> Figures:
    process, words = start(rig, setup)
    prefix = [*(IN_NEAR if setup.veth else ()), *(("taskset", "-c", 1) if setup.pinned else ())]
    load = rig.program.parent / "examples/load"
    pacing = () if setup.reno else ("--paced",)
    figures: Figures = json.loads(rig.run([*prefix, load, *words, process.pid, *pacing, *setup.load]))
    stop(process)
    return figures


def in_turns(rig: Rig, setups: dict[str, Setup], rounds: int = ROUNDS) -> dict[str, Figures]:
    """The medians of each setup."""
    runs = [{name: once(rig, setup) for name, setup in setups.items()} for _ in range(rounds)]
    return {name: {key: median(run[name][key] or 0 for run in runs) for key in runs[0][name]} for name in setups}
