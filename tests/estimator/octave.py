"""GNU Octave, as an outside reader and writer of MATLAB's files."""

import shutil
import subprocess

import pytest

needs_octave = pytest.mark.skipif(not shutil.which("octave-cli"), reason="GNU Octave is absent")


def octave(script, folder):
    command = ["octave-cli", "--norc", "--no-history", "--eval", script]
    done = subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8", timeout=100)
    assert done.returncode == 0, done.stderr
    return done.stdout
