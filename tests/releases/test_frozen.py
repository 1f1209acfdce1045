"""What a release stored never changes: a later release must open these very bytes.

A new release adds its lines to `SHA256SUMS`, with `sha256sum` run from this folder.
"""

import hashlib
from pathlib import Path

HERE = Path(__file__).parent


def test_the_stored_files_are_those_of_their_release():
    lines = (line.split(maxsplit=1) for line in (HERE / "SHA256SUMS").read_text().splitlines())
    frozen = {name: digest for digest, name in lines}
    files = (path for path in HERE.glob("[0-9]*/**/*") if path.is_file() and not path.name.startswith("."))
    assert frozen
    assert {
        path.relative_to(HERE).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest() for path in files
    } == frozen
