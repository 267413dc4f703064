import json
import os
import subprocess
import sys

BUSY_DAEMON = """
import logging, threading
import numpy as np
from fedinla.wire.daemons import daemon_process, log

def compute(matrix=np.eye(1500)):
    while True:
        matrix @ matrix
        log("busy")

with daemon_process(logging.INFO) as stop:
    threading.Thread(target=compute, daemon=True).start()
    stop.wait()
"""


def test_sigterm_ends_a_daemon_that_is_inside_a_threaded_blas_call():
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "2"}
    with subprocess.Popen([sys.executable, "-c", BUSY_DAEMON], stderr=subprocess.PIPE, env=environment) as daemon:
        try:
            assert json.loads(daemon.stderr.readline())["event"] == "busy"
            daemon.terminate()
            assert daemon.wait(30) == 0
        finally:
            daemon.kill()
