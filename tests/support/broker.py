"""A real single-node Apache Kafka on loopback, from its Maven artifacts.

`python tests/support/broker.py [PORT]` runs one until interrupted.
"""

import base64
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path

VERSION = os.environ.get("KAFKA_VERSION", "4.4.0")
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "satchel"


def missing_tools():
    """What this machine lacks to run a broker."""
    missing = [] if shutil.which("mvn") or (CACHE / f"kafka-{VERSION}").exists() else ["Maven"]
    banner = subprocess.getoutput("java -version") if shutil.which("java") else ""
    major = re.search(r'version "(\d+)', banner)
    return missing if major and int(major[1]) >= 17 else ["Java 17", *missing]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def fetch_jars():
    jars = CACHE / f"kafka-{VERSION}"
    if not jars.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        # Moved into place whole, so that an interrupted download is never taken for a broker.
        staging = Path(tempfile.mkdtemp(dir=CACHE))
        pom = shutil.copy(Path(__file__).with_name("kafka-pom.xml"), staging / "pom.xml")
        goal = ["dependency:copy-dependencies", f"-Dkafka.version={VERSION}", f"-DoutputDirectory={staging}"]
        subprocess.run(["mvn", "-q", "-B", "-f", pom, *goal], check=True)
        staging.rename(jars)
    return jars


class Broker:
    def __init__(self, folder, port=None):
        self.folder, self.port = Path(folder), port or free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.java = ["java", "-Xmx512m", "-XX:+UseSerialGC", "-cp", f"{fetch_jars()}/*"]
        self.config = self.folder / "server.properties"
        self.process = None
        controller = f"127.0.0.1:{free_port()}"
        settings = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{controller}",
            "listeners": f"PLAINTEXT://{self.address},CONTROLLER://{controller}",
            "advertised.listeners": f"PLAINTEXT://{self.address}",
            "controller.listener.names": "CONTROLLER",
            "log.dirs": self.folder / "data",
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
            "group.initial.rebalance.delay.ms": 0,
            "group.min.session.timeout.ms": 1000,
            "transaction.partition.verification.enable": "false",  # so that a test can leave one hanging
            "log.cleaner.dedupe.buffer.size": 4 << 20,
        }
        self.config.write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
        cluster = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        storage = ["kafka.tools.StorageTool", "format", f"--cluster-id={cluster}", "-c", self.config]
        subprocess.run([*self.java, *storage], check=True, capture_output=True)

    def start(self):
        log = self.folder / "broker.log"
        with log.open("w") as output:
            self.process = subprocess.Popen([*self.java, "kafka.Kafka", self.config], stdout=output, stderr=output)
        deadline = time.monotonic() + 90
        while "Kafka Server started" not in log.read_text():
            if self.process.poll() is not None or time.monotonic() > deadline:
                self.stop()
                raise RuntimeError(f"the broker did not start:\n{log.read_text()[-3000:]}")
            time.sleep(0.1)
        return self

    def stop(self):
        self.process.kill()
        self.process.wait()


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as scratch:
        broker = Broker(scratch, int(sys.argv[1]) if sys.argv[1:] else 9092).start()
        print(
            f"Kafka {VERSION} is listening on {broker.address}. Ctrl-C stops it and drops its data.",
            flush=True,
        )
        try:
            broker.process.wait()
        except KeyboardInterrupt:
            pass
        finally:
            broker.stop()
