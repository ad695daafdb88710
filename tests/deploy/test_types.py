import ast
import inspect
from pathlib import Path

import hmirt_dask as hm


def test_type_checkers_are_shown_every_public_name():
    tree = ast.parse(Path(hm.__file__).read_text())
    shown = {
        name.asname: node.module
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom)
        for name in node.names
        if name.asname == name.name
    }
    assert set(shown) == set(dir(hm)) == {*hm.__all__, "plots"}
    for name, module in shown.items():
        at_home = getattr(__import__(module, fromlist=[name]), name)
        assert inspect.unwrap(at_home) is inspect.unwrap(getattr(hm, name))
    assert Path(hm.__file__).with_name("py.typed").exists()
