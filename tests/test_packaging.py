"""What is installed is all that the checkout holds."""

import configparser

from tests.helpers import ROOT


def test_setup_lists_every_subpackage():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    folders = {path.parent.relative_to(ROOT) for path in (ROOT / "lpsfrailty").rglob("*.py")}
    expected = {".".join(folder.parts) for folder in folders} | {"lpsfrailty._datasets"}
    assert set(setup["options"]["packages"].split()) == expected
