"""Real servers and clients for the tests, on loopback."""

import json
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from collections import defaultdict

import paho.mqtt.client as mqtt
import pytest

from rotorwatch.runtime.transport.embedded_broker import free_port


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return result


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Mosquitto:
    def __init__(self, folder, settings="allow_anonymous true"):
        self.program = shutil.which("mosquitto", path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
        if not self.program:
            pytest.skip("mosquitto is not installed")
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.config = folder / f"mosquitto-{self.port}.conf"
        # `user root` only stops a root process from dropping its access to the test's folder.
        self.config.write_text(
            f"user root\nmax_queued_messages 0\nset_tcp_nodelay true\nlistener {self.port} 127.0.0.1\n{settings}\n"
        )

    def start(self):
        self.process = subprocess.Popen([self.program, "-c", self.config], stderr=subprocess.DEVNULL)
        wait_until(lambda: listening(self.port))

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()


class Listener:
    """A paho client that keeps every JSON message under rotorwatch/, by topic."""

    def __init__(self, broker, prepare=lambda client: None):
        self.messages = defaultdict(list)
        self.client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        prepare(self.client)
        subscribed = threading.Event()
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.on_message = lambda _, __, message: self.messages[message.topic].append(json.loads(message.payload))
        self.client.on_connect = lambda client, *_: client.subscribe("rotorwatch/#")
        self.client.connect("127.0.0.1", broker.port)
        self.client.loop_start()
        assert subscribed.wait(30)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    def estimates(self, name):
        return self.messages[f"rotorwatch/{name}/estimate"]

    def latest(self, name, leaf):
        return [{}, *self.messages[f"rotorwatch/{name}/{leaf}"]][-1]

    def await_state(self, name, state):
        wait_until(lambda: self.latest(name, "status").get("state") == state)


class Processes:
    """rotorwatch commands in the background, killed at the end of the test."""

    def __init__(self, folder):
        self.folder, self.started = folder, []

    def start(self, *arguments, **options):
        log = self.folder / f"process-{len(self.started)}.log"
        with log.open("w") as output:
            command = [sys.executable, "-m", "rotorwatch", *map(str, arguments)]
            process = subprocess.Popen(command, stdout=output, stderr=subprocess.STDOUT, **options)
        process.output = log.read_text
        self.started.append(process)
        return process

    def close(self):
        for process in self.started:
            process.kill()
            process.wait()
            print(process.output())
