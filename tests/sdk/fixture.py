"""What the Python tests share: a directory, and processes that do not outlive their test."""

import os
import subprocess
import tempfile
import time
import unittest
from pathlib import Path

import rtsched_client

BODIES = Path(os.environ["BODIES"])


class Case(unittest.TestCase):
    def setUp(self):
        home = tempfile.TemporaryDirectory()
        self.addCleanup(home.cleanup)
        self.home = Path(home.name)
        self.client = rtsched_client.Client(self.home / "socket", timeout=30)
        self.addCleanup(self.client.close)

    def spawn(self, *words, **more):
        with open(self.home / "log", "ab") as log:
            process = subprocess.Popen(words, stdout=log, stderr=log, **more)
        self.addCleanup(process.wait)
        self.addCleanup(process.kill)
        return process

    def start_daemon(self, file, *more):
        daemon = self.spawn("rtschedd", file, "--best-effort", "--duration", "120s", "--socket", self.home / "socket", *more)
        self.eventually("the daemon", self.client.status)
        return daemon

    def stop(self, process):
        process.terminate()
        self.assertEqual(process.wait(), 0, self.log())

    def log(self):
        return (self.home / "log").read_text()

    def eventually(self, what, attempt):
        """It bounds a hang, and asserts no timing."""
        end = time.monotonic() + 60
        while time.monotonic() < end:
            try:
                if result := attempt():
                    return result
            except ConnectionError:
                pass
            time.sleep(0.02)
        self.fail(f"gave up waiting for {what}:\n{self.log()}")
