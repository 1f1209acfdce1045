"""An earlier release, exported from git and imported beside this one."""

import atexit
import functools
import importlib.util
import io
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from typing import Any

VERSION, COMMIT = "0.1.0", "09b2b29"


@functools.cache
def library() -> Any:
    """Returns the release's package, under a name of its own."""
    command = ["git", "archive", "--format=zip", COMMIT, "torch_tot"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True)
    if done.returncode:
        raise SystemExit(f"Racing {VERSION} needs a git clone with commit {COMMIT}: {done.stderr.decode().strip()}")
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    zipfile.ZipFile(io.BytesIO(done.stdout)).extractall(folder)
    spec = importlib.util.spec_from_file_location("torch_tot_released", Path(folder, "torch_tot", "__init__.py"))
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
