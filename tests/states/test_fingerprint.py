"""A function's fingerprint follows all that the function can depend on."""

import functools
import os
import subprocess
import sys
import time
from types import ModuleType

import numpy as np
import pandas as pd
import pytest

import dsub
from dsub.states.fingerprint import fingerprint

#: Each defines `f`, whose values depend on N.
PROGRAMS = [
    "a = np.zeros(5000); a[2500] = N\ndef f(x): return a[x]",
    "t = pd.DataFrame({'k': ['a', 'b'], 'v': [1, N]})\ndef f(x): return t.v[x]",
    "a = {'u', 'v', 'w', str(N)}\ndef f(x): return [k in a for k in x]",
    "def f(x, *, n=N): return x * n",
    "def f(x): return (lambda: N)() * x",
    "def g(x, d): return g(x, d - 1) if d else N\ndef f(x): return g(x, 9)",
    "f = functools.partial(np.multiply, np.array([N]))",
    "f = np.vectorize({1: N}.get)",
    "f = np.frompyfunc(lambda x: N, 1, 1)",
    "@functools.cache\ndef g(): return N\ndef f(x): return g() * x",
    "config = ModuleType('config'); config.n = N\ndef f(x): return config.n * x",
    "class A:\n n = N\n def __call__(self, x): return self.n * x\nf = A()",
    "class A:\n def g(self, x): return self.n * x\na = A(); a.n = N; f = a.g",
    "class A:\n @property\n def n(self): return N\na = A()\ndef f(x): return a.n",
    "class A:\n def __mul__(self, x): return N\na = A()\ndef f(x): return a * x",
    "from scipy.interpolate import CubicSpline\nf = CubicSpline([0, 1], [0, N])",
]


def fingerprint_of(program, number):
    names = {"N": number, "np": np, "pd": pd, "functools": functools, "ModuleType": ModuleType}
    names |= {"os": os, "time": time, "__name__": "__main__"}
    exec(program, names)  # noqa: S102
    try:
        return fingerprint({"f": names["f"]})
    except dsub.DsubError:
        return None


@pytest.mark.parametrize("program", PROGRAMS)
def test_it_changes_with_the_data_and_only_with_them(program):
    first, again, other = (fingerprint_of(program, number) for number in (2, 2, 3))
    assert first == again
    assert first != other or (first is None and "frompyfunc" in program)


@pytest.mark.parametrize(
    "body",
    [
        "open('a').read()",
        "pd.read_csv('a')",
        "os.environ['A']",
        "time.time()",
        "pd.Timestamp.now()",
        "np.random.rand()",
        "import config",
    ],
)
def test_a_function_that_looks_beyond_its_process_has_none(body):
    assert fingerprint_of(f"def f(x): {body}", 0) is None


def test_it_is_the_same_in_another_process():
    program = (
        "from dsub.states.fingerprint import fingerprint\n"
        "import numpy as np\nkept = {'a', 'b', 'c'}, np.arange(3)\n"
        "print(fingerprint({'f': lambda x: x in kept or x in {'u', 'v', 'w'}, 'g': np.log}))"
    )
    runs = [
        subprocess.check_output([sys.executable, "-c", program], env=os.environ | seed)
        for seed in ({"PYTHONHASHSEED": "1"}, {"PYTHONHASHSEED": "2"})
    ]
    assert runs[0] == runs[1]
