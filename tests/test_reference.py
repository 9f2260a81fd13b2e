import subprocess
import sys


def test_agrees_with_gstat_and_fields(shared):
    done = subprocess.run([sys.executable, shared / "reference" / "check.py"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
