"""Certificates for 127.0.0.1, from openssl."""

from pathlib import Path

from .shell import run


def issue(folder: Path, name: str, authority: str | None = None, days: int = 1) -> None:
    """Writes NAME.crt and NAME.key. Without an `authority` they sign themselves, and can be one."""
    line = f"""openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days {days}
        -subj /CN={name} -keyout {name}.key -out {name}.crt -addext subjectAltName=IP:127.0.0.1"""
    if authority:
        line += f" -addext basicConstraints=CA:FALSE -CA {authority}.crt -CAkey {authority}.key"
    run(*line.split(), cwd=folder)
