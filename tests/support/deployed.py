"""mosquitto on the configuration that we ship, with its TLS, passwords and ACL."""

import re
import shutil
import subprocess

from rotorwatch.runtime.transport.broker import BrokerAccess, BrokerSettings
from tests.support.recordings import ROOT
from tests.support.servers import Mosquitto

SECRET = "sésame ouvre"


def make_keys(folder):
    def run(line, *more):
        subprocess.run([*line.split(), *more], cwd=folder, check=True, capture_output=True)

    def certify(name, options):
        key = f"-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout {name}.key"
        run(f"openssl req -x509 -days 2 -subj /CN={name} {key} -out {name}.pem {options}")

    for name in ("ca", "stranger"):
        certify(name, "-addext keyUsage=keyCertSign,digitalSignature")
    for name in ("broker", "client"):
        certify(name, "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:false -addext subjectAltName=IP:127.0.0.1")
    run("openssl pkey -in client.key -aes128 -passout pass:phrase -out locked.key")
    texts = {"password": SECRET + "\r\n", "wrong": SECRET + "!", "empty": "", "rotorwatch.passwd": ""}
    for name, text in texts.items():
        (folder / name).write_bytes(text.encode())
    for user in ("rotorwatch", "gateway", "viewer"):
        run("mosquitto_passwd -b rotorwatch.passwd", user, SECRET)
    shutil.copy(ROOT / "deploy/mosquitto.acl", folder / "rotorwatch.acl")
    return folder


class Deployed(Mosquitto):
    def __init__(self, folder, keys, client_certificates=False):
        super().__init__(folder)
        self.keys = keys
        text = re.sub("/etc/mosquitto(/certs)?", str(keys), (ROOT / "deploy/mosquitto.conf").read_text())
        if client_certificates:
            text = re.sub("#(cafile|require_certificate)", r"\1", text)
        self.config.write_text("user root\n" + text.replace("8883", str(self.port)))

    def settings(self, user):
        files = {"password_file": str(self.keys / "password"), "ca_file": str(self.keys / "ca.pem")}
        return {"url": f"mqtts://127.0.0.1:{self.port}", "username": user, **files}

    def access(self, user):
        return BrokerAccess.from_settings(BrokerSettings(**self.settings(user)))
