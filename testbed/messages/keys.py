"""CURVE keys, which every control address beyond loopback needs."""

from __future__ import annotations

import ipaddress
import re
from collections.abc import Iterable
from pathlib import Path

import zmq
import zmq.auth
from zmq.auth.thread import ThreadAuthenticator

from testbed.errors import InputError

_CONTROLLER = "controller"


def is_local(address: str) -> bool:
    """Whether a ZeroMQ address stays on this host. Raises `InputError` if it is no address."""
    if address.startswith("ipc://"):
        return True
    match = re.fullmatch(r"tcp://\[?([\w.:*%-]+?)\]?:(\d{1,5}|\*)", address)
    if not match or (match[2] != "*" and int(match[2]) > 65535):
        raise InputError(f"'{address}' is not a control address. Write it as tcp://HOST:PORT.")
    try:
        return ipaddress.ip_address(match[1]).is_loopback
    except ValueError:
        return match[1] == "localhost"


def check_secured(address: str, keys: object) -> None:
    """Refuse an address beyond loopback that has no keys."""
    if not is_local(address) and not keys:
        raise InputError(
            f"{address} reaches beyond this host, so it needs CURVE keys. Make them with `viewcast keys DIR`, "
            "then give the controller control.keys in its bench file, and each node --keys."
        )


def make_keys(folder: Path, nodes: Iterable[str]) -> list[Path]:
    """Add the controller's key and one for each node, keeping any that exist. Returns the nodes' folders.

    A node's folder holds all that its host needs: its own secret and the controller's public key.
    """
    bundles = []
    for name in nodes:
        if not re.fullmatch(r"[A-Za-z0-9][\w-]{0,63}", name) or name in (_CONTROLLER, "allowed"):
            raise InputError(f"'{name}' cannot name a node. Use letters, digits and dashes, such as rx0.")
        bundles.append(folder / name)
    try:
        public = _pair(folder, _CONTROLLER)
        (folder / "allowed").mkdir(exist_ok=True)
        for bundle in bundles:
            is_new = not (bundle / "node.key_secret").exists()
            node_public = _pair(bundle, "node")
            if is_new:  # or a key that was withdrawn would come back
                (folder / "allowed" / f"{bundle.name}.key").write_bytes(node_public)
            (bundle / f"{_CONTROLLER}.key").write_bytes(public)
    except OSError as error:
        raise InputError(
            f"cannot write keys in {folder}: {error.strerror}. Choose another folder."
        ) from error
    return bundles


def _pair(folder: Path, name: str) -> bytes:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    secret = folder / f"{name}.key_secret"
    if not secret.exists():
        secret.touch(mode=0o600)
        zmq.auth.create_certificates(folder, name)
    return (folder / f"{name}.key").read_bytes()


def _load(path: Path) -> tuple[bytes, bytes | None]:
    try:
        public, secret = zmq.auth.load_certificate(path)
        if len(public) != 40 or len(secret or public) != 40 or (secret is None and "secret" in path.suffix):
            raise ValueError
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is missing or is not a key. Make keys with `viewcast keys DIR`.") from error
    return public, secret


def secure_controller(socket: zmq.Socket[bytes], folder: Path) -> ThreadAuthenticator:
    """Make later binds of `socket` admit only the allowed keys. Stop the result when done."""
    socket.curve_publickey, socket.curve_secretkey = _load(folder / f"{_CONTROLLER}.key_secret")
    socket.curve_server = True
    authenticator = ThreadAuthenticator(socket.context)
    authenticator.start()
    authenticator.configure_curve(domain="*", location=str(folder / "allowed"))
    return authenticator


def secure_node(socket: zmq.Socket[bytes], folder: Path) -> None:
    """Make `socket` present the node's key, and talk only to its controller."""
    socket.curve_publickey, socket.curve_secretkey = _load(folder / "node.key_secret")
    socket.curve_serverkey = _load(folder / f"{_CONTROLLER}.key")[0]
