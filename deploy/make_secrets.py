"""Make a deployment's dask key, tokens and broker passwords in secrets/, beside this file. Needs openssl."""

import hashlib
import secrets
import shutil
import subprocess
import sys
import tempfile
from base64 import b64encode
from pathlib import Path

HERE = Path(__file__).resolve().parent

# dask checks no host name and gives every peer the same rights, so one certificate serves all, as its own authority.
MAKE_KEY = (
    "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 825 -subj /CN=onlinekrig-dask "
    "-addext keyUsage=critical,digitalSignature,keyCertSign -keyout dask.key -out dask.crt"
)


def broker_entry(user: str, password: str) -> str:
    """A line as mosquitto_passwd writes it. Few rounds suffice, as the password is random."""
    salt, rounds = secrets.token_bytes(12), 101
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, rounds)
    return f"{user}:$7${rounds}${b64encode(salt).decode()}${b64encode(digest).decode()}\n"


def fill(folder: Path) -> None:
    done = subprocess.run(MAKE_KEY.split(), cwd=folder, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"error: openssl failed: {done.stderr}")
    token, read_token, service, sensor = (secrets.token_hex(24) for _ in range(4))
    config = (HERE / "onlinekrig.toml").read_text("utf-8")
    texts = {
        "tokens.env": f"ONLINEKRIG_TOKEN={token}\nONLINEKRIG_READ_TOKEN={read_token}\n",
        "onlinekrig.toml": config.replace("\n[mqtt]\n", f'\n[mqtt]\npassword = "{service}"\n'),
        "mosquitto.passwords": broker_entry("onlinekrig", service) + broker_entry("sensor", sensor),
        "sensor.password": f"{sensor}\n",
    }
    for name, text in texts.items():
        (folder / name).write_text(text, "utf-8")
    # Compose mounts each file with its mode, for another user to read. The folder is what keeps them private.
    for path in folder.iterdir():
        path.chmod(0o644)


def main() -> None:
    target = HERE / "secrets"
    if target.exists():
        sys.exit(f"error: {target} exists; move it away to replace every secret")
    if not shutil.which("openssl"):
        sys.exit("error: openssl is not installed")
    with tempfile.TemporaryDirectory(dir=HERE) as scratch:
        folder = Path(scratch, "secrets")
        folder.mkdir(mode=0o700)
        fill(folder)
        folder.rename(target)
    print(f"wrote {target}")


if __name__ == "__main__":
    main()
