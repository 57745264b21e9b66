"""The checks of `tools/structure.py` can fail. `make lint` runs them on the package."""

import runpy
from pathlib import Path

import pytest

faults = runpy.run_path(str(Path(__file__).parents[1] / "tools" / "structure.py"))["faults"]

HOOKS = "class Model:\n" + "".join(f"    def _hook{i}(self): ...\n" for i in range(9))
FLAGS = "class Kernel:\n" + "".join(f"    flag{i}: bool = False\n" for i in range(16))


@pytest.mark.parametrize(
    ("files", "fault"),
    [
        ({"a/x.py": "from zoo.a._y import f", "a/_b/z.py": "from zoo.a._y import f"}, None),
        ({"a/x.py": "from zoo.b._y import f"}, "imports zoo.b._y.f"),
        ({"a/x.py": "def f():\n    from zoo.b import _y"}, "imports zoo.b._y"),
        ({"a/x.py": "from ..b._y import f"}, "imports zoo.b._y.f"),
        ({"a/b/x.py": "import zoo.a._y"}, None),
        ({"a/x.py": "import zoo.a.b._y"}, "imports zoo.a.b._y"),
        ({f"a/{letter * 2}.py": "" for letter in "abcdefghijklmnopqrstu"}, "has 21 files"),
        ({"a/_stream.py": "", "a/_streams.py": ""}, "easy to confuse"),
        ({"a/ml.py": "", "a/mm.py": ""}, "easy to confuse"),
        ({"a/x.py": "def f(a: Any, b: int): ..."}, "1 of 2 arguments"),
        ({"a/x.py": "from zoo.a import yy", "a/yy.py": "def f():\n    import zoo.a.x"}, "circle"),
        ({"a/__init__.py": "from zoo.a.x import f", "a/x.py": "from zoo.a import g"}, "circle"),
        ({"a/x.py": HOOKS}, "9 private members"),
        ({"a/x.py": FLAGS + "class Sampler(Kernel[State]): ..."}, None),
        ({"a/x.py": FLAGS + "class Sampler(Kernel[State]):\n    more = 1"}, "has 17 members"),
    ],
)
def test_each_rule_is_enforced(files, fault, tmp_path):
    for name, text in files.items():
        (path := tmp_path / "zoo" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert [fault in found for found in faults(tmp_path / "zoo")] == [True] * bool(fault)
