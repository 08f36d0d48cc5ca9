"""Finds, builds or installs the programs that a run needs, each when it is first asked for."""

import functools
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from . import Failed, Skipped

ROOT = Path(__file__).resolve().parents[2]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()
PEER_SOURCES = ROOT / "benches/peers"
# Debian's nginx is linked with libssl.so.3.
OPENSSL_PACKAGE = "openssl>=3.5,<4"
# The key shares that browsers and forebay-load send.
OFFERED_GROUPS = "*X25519MLKEM768:*X25519"
NPM_PACKAGES = ["busboy@1", "@tus/server@2", "@tus/file-store@2"]


def call(*command):
    """Runs a step whose output is for the person watching, not for the results."""
    command = [str(word) for word in command]
    if subprocess.run(command, cwd=ROOT, stdout=sys.stderr).returncode:
        raise Failed(f"`{' '.join(command)}` failed")


def output(*command, env=None):
    done = subprocess.run(command, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    return done.stdout.strip()


class Tools:
    def __init__(self, peers, build):
        self.peers = peers
        self.build = build
        self.versions = {}

    @functools.cache
    def system(self, program, package):
        """A program from Debian's `package`."""
        path = os.environ["PATH"] + ":/usr/sbin:/sbin"
        if not shutil.which(program, path=path) and os.geteuid() == 0 and shutil.which("apt-get"):
            call("apt-get", "update", "-q")
            call("apt-get", "install", "-qy", "--no-install-recommends", package)
        found = shutil.which(program, path=path)
        if not found:
            raise Skipped(f"install the package {package}")
        return found

    def _built(self, binary, *arguments, always=False):
        if self.build or (always and not binary.exists()):
            call("cargo", "build", "--release", *arguments)
        if not binary.exists():
            raise Skipped(f"{binary.name} is not built")
        return binary

    @functools.cache
    def _release(self):
        return self._built(TARGET / "release/forebay-load", "-p", "forebay", "-p", "forebay-load").parent

    def load(self):
        return self._release() / "forebay-load"

    def forebay(self):
        binary = self._release() / "forebay"
        if not binary.exists():
            raise Skipped("forebay is not built")
        return binary

    @functools.cache
    def forebay_help(self, binary):
        return output(binary, "serve", "--help")

    @functools.cache
    def relay(self) -> Path:
        return self._built(TARGET / "release/delay-relay", "-p", "forebay-benches", "--bin", "delay-relay", always=True)

    @functools.cache
    def channels(self) -> Path:
        arguments = ["-p", "forebay-benches", "--bin", "live-channels"]
        return self._built(TARGET / "release/live-channels", *arguments, always=True)

    @functools.cache
    def drive(self) -> Path:
        return self._built(TARGET / "release/volatile-drive", "-p", "volatile-drive", always=True)

    @functools.cache
    def axum(self):
        crate = PEER_SOURCES / "axum"
        build = self.peers / "build"
        arguments = ["--manifest-path", crate / "Cargo.toml", "--target-dir", build]
        binary = self._built(build / "release/peer-axum", *arguments, always=True)
        lock = (crate / "Cargo.lock").read_text()
        self.versions["axum"] = lock.split('name = "axum"\nversion = "')[1].split('"')[0]
        return binary

    @functools.cache
    def rclone(self) -> str:
        binary: str = self.system("rclone", "rclone")
        self.versions["rclone"] = output(binary, "version").split()[1].lstrip("v")
        return binary

    @functools.cache
    def object_store(self) -> Path:
        arguments = ["-p", "forebay-benches", "--bin", "quick-bucket"]
        return self._built(TARGET / "release/quick-bucket", *arguments, always=True)

    def _conda(self, name, package, program):
        """The folder in which conda-forge's `package` is installed."""
        prefix = self.peers / name
        if not (prefix / "bin" / program).exists():
            if not shutil.which("micromamba"):
                raise Failed(f"install micromamba, or install conda-forge's {package} in {prefix}")
            call("micromamba", "create", "-qy", "-p", prefix, "--override-channels", "-c", "conda-forge", package)
        return prefix

    @functools.cache
    def openssl(self) -> Path:
        """The folder of a current OpenSSL. With Debian 12's, nginx is much slower under TLS than it need be."""
        prefix = self._conda("openssl", OPENSSL_PACKAGE, "openssl")
        self.versions["OpenSSL"] = output(prefix / "bin/openssl", "version").split()[1]
        return prefix

    def _with_openssl(self, program: str, package: str) -> list[str]:
        return ["env", f"LD_LIBRARY_PATH={self.openssl() / 'lib'}", self.system(program, package)]

    @functools.cache
    def nginx(self) -> list[str]:
        """The command that runs it."""
        command = self._with_openssl("nginx", "nginx")
        told = output(*command, "-V")
        if f"OpenSSL {self.versions['OpenSSL']} " not in told:
            raise Failed(f"nginx does not run with the OpenSSL in {self.openssl()}: {told[:200]}")
        self.versions["nginx"] = told.split()[2].split("/")[-1]
        return command

    @functools.cache
    def h2load(self) -> list[str]:
        """The command that runs it."""
        return [*self._with_openssl("h2load", "nghttp2-client"), f"--groups={OFFERED_GROUPS}"]

    @functools.cache
    def node(self):
        """The command that runs a script with the npm packages in reach."""
        node = self.system("node", "nodejs")
        modules = self.peers / "node/node_modules"
        names = [package.rpartition("@")[0] for package in NPM_PACKAGES]
        if not all((modules / name).exists() for name in names):
            modules.parent.mkdir(parents=True, exist_ok=True)
            quiet = ["--no-package-lock", "--no-audit", "--no-fund"]
            call(self.system("npm", "npm"), "install", "--prefix", modules.parent, *quiet, *NPM_PACKAGES)
        self.versions["Node"] = output(node, "--version").lstrip("v")
        for name in names:
            self.versions[name] = json.loads((modules / name / "package.json").read_text())["version"]
        return ["env", f"NODE_PATH={modules}", node]

    @functools.cache
    def certificate(self):
        """A throwaway certificate for 127.0.0.1, and its key."""
        cert, key = self.peers / "cert.pem", self.peers / "key.pem"
        if cert.exists() and key.exists() and time.time() - cert.stat().st_mtime < 86_400:
            return cert, key
        self.peers.mkdir(parents=True, exist_ok=True)
        made = subprocess.run(
            [self.system("openssl", "openssl"), "req", "-x509", "-nodes", "-days", "2"]
            + ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-subj", "/CN=127.0.0.1"]
            + ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=critical,CA:FALSE"]
            + ["-out", cert, "-keyout", key],
            capture_output=True,
            text=True,
        )
        if made.returncode:
            raise Failed(f"openssl: {made.stderr}")
        return cert, key
