"""Reads YAML configs as editors save them, and reports mistakes briefly."""

import difflib
import json
import os
import re
import sys
from pathlib import Path
from typing import Any, NoReturn

import yaml
from jsonargparse import Namespace
from lightning.pytorch.cli import LightningArgumentParser

from experiments.common.errors import InputError

_UNDECODABLE = "\N{REPLACEMENT CHARACTER}"
# Under difflib's default of 0.6, a shared "model." makes unrelated options alike.
_LEAST_LIKENESS = 0.8


def read_config(path: Path) -> str:
    """Returns the text of a YAML file in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark.

    A legacy code page cannot be told from its bytes, so its accents are accepted in comments only.

    Raises:
        InputError: The file is not a YAML mapping, repeats a key, or has an option that cannot be decoded.
    """
    raw = path.read_bytes()
    # YAML and JSON mark their encoding alike: by a byte-order mark, or by the zero bytes of the first character.
    text = raw.decode(json.detect_encoding(raw), errors="replace")
    try:
        root = yaml.compose(text, Loader=yaml.SafeLoader)
    except yaml.YAMLError as error:
        # Text copied from a web page has these, and YAML's own message points at a later line.
        if pasted := re.search("^[^#\n]*\N{NO-BREAK SPACE}", text, flags=re.MULTILINE):
            line = text.count("\n", 0, pasted.end()) + 1
            raise InputError(f"{path}, line {line} has a no-break space. Retype it as a plain one.") from None
        raise InputError(f"{path} is not valid YAML: {error}".replace('in "<unicode string>", ', "at ")) from None
    if not isinstance(root, yaml.MappingNode):
        raise InputError(f"{path} has no options; expected lines of the form 'key: value'.")
    for key, value in root.value:
        if value.value == "":
            raise InputError(f"{path}, line {key.start_mark.line + 1}: '{key.value}' is empty. Fill it or remove it.")
    _check_node(root, path)
    return text


def _check_node(node: yaml.Node, path: Path) -> None:
    if isinstance(node, yaml.MappingNode):
        seen = set()
        for key, value in node.value:
            # YAML loaders keep the last of two equal keys and drop the first without a word.
            if str(key.value) in seen:
                raise InputError(f"{path}, line {key.start_mark.line + 1}: '{key.value}' appears twice. Merge the two.")
            seen.add(str(key.value))
            _check_node(key, path)
            _check_node(value, path)
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _check_node(item, path)
    elif _UNDECODABLE in node.value:
        raise InputError(f"{path}, line {node.start_mark.line + 1}: '{node.value}' is not Unicode. Save as UTF-8.")


class ConfigParser(LightningArgumentParser):
    """Lightning's parser, with ``read_config`` for files and no page of usage text before an error."""

    def parse_path(self, path: str | os.PathLike[str], *args: Any, **kwargs: Any) -> Namespace:
        return self.parse_string(read_config(Path(path)), os.fspath(path), *args, **kwargs)

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        if not self.exit_on_error:
            super().error(message, ex)
        parser = getattr(ex, "subcommand_parser", None) or self
        print(f"error: {message}{_suggestion(message, parser)}", file=sys.stderr)
        print(f"For the options, run: {parser.prog.replace(' [options]', '')} --help", file=sys.stderr)
        self.exit(2)


def _suggestion(message: str, parser: LightningArgumentParser) -> str:
    """Offers the option nearest to the one that ``message`` refuses."""
    refused = re.search(r"(?:does not accept option '|[Uu]nrecognized arguments: --)([\w.-]+)", message)
    if not refused:
        return ""
    # The options that the model takes from the data have no flag.
    options = [action.dest for action in parser._actions if f"--{action.dest}" in action.option_strings]
    misplaced = [option for option in options if option.split(".")[-1] == refused[1].split(".")[-1]]
    nearest = misplaced or difflib.get_close_matches(refused[1], options, n=1, cutoff=_LEAST_LIKENESS)
    return f"\nDid you mean '{nearest[0]}'?" if nearest else ""
