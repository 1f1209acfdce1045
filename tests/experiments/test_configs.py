import pytest

from experiments.common.cli import brief_errors
from experiments.common.config_files import ConfigParser
from experiments.common.errors import InputError
from experiments.detect.cli import DetectCLI
from experiments.retrieve.cli import RetrieveCLI
from experiments.unmix.cli import UnmixCLI

TEXT = "# Réglages d'Éloïse\nmodel:\n  learning_rate: 1e-3  # déjà vu\n"


def parse(tmp_path, content):
    parser = ConfigParser()
    parser.add_argument("--config", action="config")
    parser.add_argument("--model.learning_rate", type=float)
    parser.add_argument("--data.path", type=str)
    (tmp_path / "mine.yaml").write_bytes(content)
    return parser.parse_args(["--config", str(tmp_path / "mine.yaml")])


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_configs_load_as_editors_save_them(tmp_path, encoding, newline):
    assert parse(tmp_path, TEXT.replace("\n", newline).encode(encoding)).model.learning_rate == 0.001


def test_an_accent_in_a_value_is_kept_or_refused_but_never_guessed(tmp_path):
    text = "data:\n  path: données.npz\n"
    assert parse(tmp_path, text.encode("utf-16")).data.path == "données.npz"
    with pytest.raises(InputError, match=r"line 2: .* Save as UTF-8"):
        parse(tmp_path, text.encode("cp1252"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT + "model:\n  learning_rate: 1\n", "line 4: 'model' appears twice"),
        ("model:\n\tlearning_rate: 1\n", "line 2"),
        ("data:\n  path:\N{NO-BREAK SPACE}a.npz\n  set_size: 2\n", "line 2 has a no-break space"),
        ("model:\n  # learning_rate: 1\n", "line 1: 'model' is empty"),
        ("", "has no options"),
    ],
)
def test_a_malformed_config_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        parse(tmp_path, text.encode())


@pytest.mark.parametrize(
    ("program", "text", "messages"),
    [
        (UnmixCLI, "model:\n  learning_rte: 1e-3\n", ["learning_rte", "Did you mean 'model.learning_rate'?"]),
        (UnmixCLI, "model:\n  eps: -1\n", ["model.eps must be a finite positive number, but is -1"]),
        (UnmixCLI, "model:\n  skip: [exact]\n", ["model.skip has 'exact', but the results are: exact_distance"]),
        (UnmixCLI, "data:\n  eps: 2\n", ["'data.eps'", "Did you mean 'model.eps'?"]),
        (UnmixCLI, "model:\n  objective:\n", ["model.objective has no value", "default, set"]),
        (UnmixCLI, "trainer:\n  max_epochs: -3\n", ["`max_epochs` must be"]),
        (UnmixCLI, "data:\n  path: absent.npz\n", ["absent.npz: data.path names no file"]),
        (UnmixCLI, "data:\n  shift: -1\n", ["data.shift must be from 0 to 8"]),
        (DetectCLI, "model:\n  slots: 3\n", ["model.slots is 3, but an overlay has up to 4 members"]),
        (RetrieveCLI, "data:\n  set_size: 1\n", ["data.held_out_gallery is 20, but must be from 2 to 10"]),
    ],
)
def test_a_mistake_ends_the_program_briefly_and_leaves_no_folder(tmp_path, capsys, program, text, messages):
    (tmp_path / "mine.yaml").write_text(text, encoding="utf-16")
    with pytest.raises(SystemExit, match="2"), brief_errors():
        program(["fit", f"--config={tmp_path / 'mine.yaml'}", f"--trainer.default_root_dir={tmp_path / 'runs'}"])
    error = capsys.readouterr().err
    assert all(message in error for message in messages), error
    assert len(error.splitlines()) <= 4
    assert not (tmp_path / "runs").exists()
