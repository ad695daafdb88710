"""Network namespaces, each a test host with no route to anywhere else. They need root."""

import subprocess
import uuid
from contextlib import contextmanager

import psutil


@contextmanager
def host():
    name = f"hmirt-{uuid.uuid4().hex[:8]}"
    subprocess.run(["ip", "netns", "add", name], check=True)
    try:
        ip(name, "link set lo up")
        yield name
    finally:
        for process in processes(name):
            try:
                process.kill()
            except psutil.NoSuchProcess:
                continue
        subprocess.run(["ip", "netns", "delete", name], check=True)


def ip(name, words):
    subprocess.run(["ip", "-n", name, *words.split()], check=True)


def on(name, *command):
    return ["ip", "netns", "exec", name, *map(str, command)]


def output(name, *command, **options):
    return subprocess.check_output(on(name, *command), text=True, **options)


def processes(name):
    pids = subprocess.check_output(["ip", "netns", "pids", name], text=True).split()
    return [process for process in psutil.process_iter() if str(process.pid) in pids]


def listening(name):
    """The (address, port) of every TCP server on a host."""
    lines = output(name, "ss", "-Hltn").splitlines()
    return {tuple(line.split()[3].rsplit(":", 1)) for line in lines}
