import json
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxuq as uq
from tests.helpers import close

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the solvers here are POSIX tools")

PYTHON = [sys.executable, "-S", "-E"]
NUMBER = uq.ReadPattern(r"^(\S+)$")


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def echo(template="{{a}}\n", **options):
    Path("in.txt.template").write_bytes(template if type(template) is bytes else template.encode())
    options = {"read": NUMBER, "templates": ["in.txt.template"]} | options
    return uq.Command(["cat", "in.txt"], ["a"], **options)


def test_parallel_batches_have_their_own_directories_and_keep_every_digit():
    x = np.array([3.2e-9, 1 / 3, -2.1e11, 1e-300, np.pi])[:, None]
    with ThreadPoolExecutor(5) as pool, ThreadPoolExecutor(2) as drivers:
        for y in drivers.map(echo(executor=pool), [x, x]):
            assert (y == x[:, 0]).all()
    logs = sorted(float(path.read_text()) for path in Path("runs").glob("*/stdout.log"))
    assert logs == sorted([*x[:, 0]] * 2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_template_saved_on_windows_is_the_same_model(encoding):
    echo("{{a}}\n! µ\n", store="a.db", read=uq.ReadPattern(r"^(\d+)$"))([2.0])
    model = echo("{{a}}\r\n! µ\r\n".encode(encoding), store="a.db", read=uq.ReadPattern(r"^(\d+)$"))
    assert model([[2.0], [3.0]]).tolist() == [2, 3]


def test_another_template_command_or_file_is_noticed():
    Path("mesh").write_text("coarse")
    model = echo(store="a.db", files=["mesh"])
    model([1.0])
    with pytest.raises(ValueError, match=r"template in\.txt"):
        echo("{{a}}0\n", store="a.db", files=["mesh"])([1.0])
    with pytest.raises(ValueError, match=r"differs: 'command'"):
        uq.Command(["echo", "{{a}}"], ["a"], read=NUMBER, store="a.db")([1.0])
    (script := Path("s.sh").absolute()).write_text("echo $1")
    other = uq.Command(["sh", script, "{{a}} ", "{{b}}"], ["a", "b"], read=NUMBER, store="b.db")
    assert other({"b": 2.0, "a": 1.0}) == 1
    script.write_text("echo $2")
    with pytest.raises(ValueError, match=r"s\.sh"):
        other([1.0, 2.0])
    Path("mesh").write_text("fine")
    with pytest.raises(ValueError, match="file mesh"):
        model([1.0])


def test_markers_and_their_mistakes():
    assert echo("{{ a:d }}\n")([7.0]) == 7
    assert echo("<a:.2e>\n", markers=("<", ">"))([1234.5]) == 1230
    for template, value, words in (("{{a:d}}", 0.5, "whole"), ("{{a:5.1f}}", 1e6, "5 columns")):
        with pytest.raises(uq.RunError, match=words):
            echo(template)([value])
    for template, words in (
        ("\n{{A}}", "line 2.*Did you mean 'a'"),
        ("{{a\n}}", "not closed"),
        ("{{a.__class__}}", "not one of"),
        ("{{a:>99999999}}", "not a format"),
        ("a", "every run would be the same"),
    ):
        with pytest.raises(ValueError, match=words):
            echo(template)
    with pytest.raises(TypeError, match="must be a list"):
        uq.Command("cat in.txt", ["a"], read=NUMBER)
    with pytest.raises(FileNotFoundError, match="no program"):
        uq.Command(["no-such-solver", "{{a}}"], ["a"], read=NUMBER)
    with pytest.raises(ValueError, match="own directory"):
        uq.ReadJSON("../out.json")
    with pytest.raises(ValueError, match="takes the inputs 'a'"):
        echo()([1.0, 2.0])


def test_arguments_and_names_reach_the_program_as_text():
    name, word = "$(touch x); `id` <b>", "a b; touch y | $HOME * 'q'"
    arguments = ["printf", r"%s\n%s\n", word, "{{" + name + "}}"]
    assert uq.Command(arguments, [name], read=NUMBER)([2.5]) == 2.5
    (directory,) = Path("runs").iterdir()
    assert (directory / "stdout.log").read_text() == f"{word}\n2.5\n"
    assert len(list(directory.iterdir())) == 2


def read(reader, text, encoding="utf-8"):
    Path(reader.file).write_text(text, encoding, newline="")
    return reader(".")


@pytest.mark.parametrize(
    ("reader", "text", "expected"),
    [
        (uq.ReadPattern(r"u =(.*)$"), "u = 1.5D+03 2.5-120\r\n", [1500, 2.5e-120]),
        (uq.ReadPattern(r"u(.*)"), "u-1.0E+00-2.5E-01-3.0-100.5", [-1, -0.25, -3, -100.5]),
        (uq.ReadPattern(r"u=(\S+)", match="last"), "u=1\nu=2", 2),
        (uq.ReadPattern(r"(\d+): (\S+)", match="all"), "1: 5\n2: 6", [[1, 5], [2, 6]]),
        (uq.ReadPattern(r"-+(\d+)"), "---4", 4),
        (uq.ReadTable("t.csv", "u", row=-1), "title\nt;u\n0;1,5\n1;2,25\n", 2.25),
        (uq.ReadTable("t.csv", ["u", "t"]), "t,u\n0,1\n1,2\n", [[1, 0], [2, 1]]),
        (uq.ReadTable("t.dat", 1), "# t u\n 0.0-1.5\n 1.0 2.5-120\n", [-1.5, 2.5e-120]),
        (uq.ReadTable("t.dat", [0, 2], row=0), "1,2,3\n", [1, 3]),
        (uq.ReadJSON("o.json", "n", 1), json.dumps({"n": [0, [1, 2.5]]}), [1, 2.5]),
    ],
)
def test_readers(reader, text, expected):
    for encoding in ("utf-8", "utf-16"):
        assert read(reader, text, encoding).tolist() == expected


@pytest.mark.parametrize(
    ("reader", "text", "words"),
    [
        (uq.ReadPattern(r"u = (\S+)"), "u = *****", "overflowed"),
        (uq.ReadPattern(r"u = (\S+)"), "u = 1,5", "decimal comma"),
        (uq.ReadPattern(r"u = (\S+)"), "u = 1\nu = 2", "matches 2 times"),
        (uq.ReadPattern(r"u = (\S+)"), "v = 1", "nothing matches"),
        (uq.ReadPattern(r"u = ([-+.\deE]+)"), "u = 1.5D+03", "only part"),
        (uq.ReadPattern(r"u = ([\d.]+)"), "u = 2.5-120", "only part"),
        (uq.ReadPattern(r"u = .*?([\d.]+)"), "u = -2.5", "only part"),
        (uq.ReadPattern(r"u = .*(\d\.\d)"), "u = 12.5", "only part"),
        (uq.ReadTable("t.csv", "w"), "t,u\n0,1\n", "no column 'w'"),
        (uq.ReadTable("t.dat", 0), "", "no such row"),
        (uq.ReadTable("t.dat", 1, row=0), " 1.000******** 3.000", "overflowed"),
        (uq.ReadTable("t.dat", 1, row=0), " 1.0001234.567 3.000", "overflowed"),
        (uq.ReadTable("t.dat", 1, row=0), "1.0\t\t3.0", "not a number"),
        (uq.ReadJSON("o.json", "u"), '{"u": true}', "not a number"),
        (uq.ReadJSON("o.json", "u"), '{"v": 1}', "keys there are 'v'"),
        (uq.ReadJSON("o.json", "u"), '{"u": 1', "not valid"),
    ],
)
def test_what_is_not_surely_the_number_fails(reader, text, words):
    with pytest.raises(uq.JaxUQError, match=words):
        read(reader, text)


def test_retries_logs_and_stale_output():
    Path("case").mkdir()
    Path("case/out").write_text("99\n")
    count = Path("count").absolute()
    script = f'echo . >> "{count}"; [ $(wc -l < "{count}") -ge 4 ] && echo $0 > case/out; true'
    options = {
        "files": ["case"],
        "read": uq.ReadPattern(r"(\S+)", file="case/out"),
        "store": "a.db",
    }
    model = uq.Command(["sh", "-c", script, "{{a}}"], ["a"], retries=1, keep="logs", **options)
    with pytest.raises(uq.RunError, match=r"wrote no file 'case/out'.*2 times"):
        model([5.0])
    assert model([5.0]) == 5
    failed, good = map(Path, model.store.table()["directory"])
    assert (failed / "case").exists() and len(list(Path("runs").iterdir())) == 4
    assert sorted(path.name for path in good.iterdir()) == ["stderr.log", "stdout.log"]
    with pytest.raises(uq.RunError, match=r"status 3.*no licence"):
        uq.Command(["sh", "-c", "echo {{a}}; echo no licence >&2; exit 3"], ["a"], read=NUMBER)([1])


def test_the_time_limit_ends_children_too(linux):
    script = "sleep 600 & echo $!; setsid sleep 600 & echo $!; wait # {{a}}"
    with pytest.raises(uq.RunError, match="time limit"):
        uq.Command(["sh", "-c", script], ["a"], read=NUMBER, timeout=1)([1.0])
    children = next(Path("runs").glob("*/stdout.log")).read_text().split()

    def alive(pid):
        try:
            return Path(f"/proc/{pid}/stat").read_text().split()[2] != "Z"
        except OSError:
            return False

    for _ in range(200):
        time.sleep(0.05 * any(map(alive, children)))
    assert len(children) == 2 and not any(map(alive, children))


DRIVER = r"""
import sys
lines = [line.replace("{", "").replace("}", "").split() for line in open(sys.argv[1])]
entries = [(w[2], w[0]) if "=" in w else tuple(w) for w in lines]
assert entries[0][1] in ("variables", "DAKOTA_VARS") and entries[-1][1].lower().endswith("eval_id")
value = {tag: float(number) for number, tag in entries}
w, a, b = value["w"], value["a"], value["b"]
wanted = [int(number) - 1 for number, tag in entries if tag.startswith("DVV_")]
with open(sys.argv[2], "w") as out:
    if a < 0:
        sys.exit(print("FAIL negative", file=out))
    print(w * a * b, "f\n", a - b, "g", file=out)
    for name, slopes in (("ASV_1:f", (a * b, w * b, w * a)), ("ASV_2:g", (0, 1, -1))):
        if int(value[name]) & 2:
            print("[", *(slopes[i] for i in wanted), "]", file=out)
    print("[[ 0 1\n 1 0 ]]", file=out)
"""


@pytest.mark.parametrize("aprepro", [False, True])
def test_a_dakota_driver(aprepro):
    Path("driver.py").write_text(DRIVER)
    options = {"design": ["w"], "gradients": True, "aprepro": aprepro, "files": ["driver.py"]}
    model = uq.Command.dakota([*PYTHON, "driver.py"], ["a", "b"], outputs=["f", "g"], **options)
    design, x = np.array([2.0]), np.array([3.0, 1 / 3])
    close(model(design, x), [2, 3 - 1 / 3], 1e-15)
    close(jax.jacobian(lambda x: model(design, x))(x), [[2 / 3, 6], [1, -1]])
    with pytest.raises(uq.RunError, match="FAIL negative"):
        model(design, -x)
    with pytest.raises(uq.RunError, match=r"'driver\.py', list that in `files`"):
        uq.Command.dakota([*PYTHON, "driver.py"], ["a", "b"])(x)


def test_dakota_integers_labels_and_a_late_failure():
    Path("driver.py").write_text(
        "n = int(open('params.in').read().split()[2])\n"
        "open('results.out', 'w').write(f'{n} 1st\\n{-n} 2nd\\n' + 'fail' * (n == 0))"
    )
    options = {"outputs": ["1st", "2nd"], "integers": ["n"], "files": ["driver.py"]}
    model = uq.Command.dakota([*PYTHON, "driver.py"], ["n"], **options)
    close(model([12.0]), [12, -12])
    for value, message in ((0.0, "the driver reports"), (1.5, "one of `integers`")):
        with pytest.raises(uq.RunError, match=message):
            model([value])


SERVER = """
import functools, sys, aiohttp.web, umbridge

class Model(umbridge.Model):
    get_input_sizes = lambda self, config: [1, 2]
    get_output_sizes = lambda self, config: [1]
    supports_evaluate = supports_gradient = lambda self: True

    def __call__(self, p, config):
        return [[config["k"] * p[0][0] * p[1][0] + p[1][1] ** 2]]

    def gradient(self, out_wrt, in_wrt, p, sens, config):
        slopes = [[config["k"] * p[1][0]], [config["k"] * p[0][0], 2 * p[1][1]]]
        return [sens[0] * slope for slope in slopes[in_wrt]]

aiohttp.web.run_app = functools.partial(aiohttp.web.run_app, host="127.0.0.1")
umbridge.serve_models([Model("forward")], int(sys.argv[1]))
"""


def test_a_um_bridge_server_and_its_gradient(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    url, x = f"http://127.0.0.1:{port}", np.array([2.0, 3.0, 4.0])
    with subprocess.Popen([sys.executable, "-c", SERVER, str(port)]) as server:
        try:
            for _ in range(600):
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.05)
            model = uq.UMBridge(url, config={"k": 10}, store="a.db")
            close(jax.grad(lambda x: model(x) ** 2)(x), 2 * 76 * np.array([30, 20, 8]))
            close(jax.grad(lambda rest: model(x[:1], rest))(x[1:]), [20, 8])
            plain = uq.UMBridge(url, config={"k": np.int64(10)}, gradient=None)
            assert plain(x) == 76 and plain.gradient is None
            with pytest.raises(ValueError, match="'forward'"):
                uq.UMBridge(url, "backward")
            with pytest.raises(ValueError, match="config"):
                uq.UMBridge(url, config={"k": 11}, store="a.db")(x)
        finally:
            server.kill()
