"""A program written against the release keeps working: nothing is lost or newly required."""

import copy
import json
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
import typer

from tests import release
from tests.harness import Site, run, run_json
from tests.released import surface
from tests.released.surface import Surface

PRINTING_JSON = (
    "plan -K 3 -i 1",
    "rates -K 3",
    "reproduce --max-users 10",
    "demo -K 2 -i 1 --file-size 100 --processes 1 --compare",
)


def survey(folder, env):
    program = subprocess.check_output([sys.executable, surface.__file__], env=env)
    found = Surface(**json.loads(program))
    for command in PRINTING_JSON:
        found.add_document(f"{command.split()[0]} --json", run_json(*command.split(), env=env))
    found.add_document("error --json", json.loads(run("plan", "-K", 0, "--json", env=env).stdout))
    with closing(Site(folder)) as site:
        site.serve("-K", 2, "-i", 1, sizes=[100] * 2, env=env)
        site.start("client", "--server", site.url, "--count", 2, env=env)
        found.add_document(
            "round --json", run_json("round", "--server", site.url, "--compare", env=env)
        )
        found.add_routes(site.http.get("/openapi.json").json())
        found.offers += re.findall(r"# TYPE codedcache.*", site.http.get("/metrics").text)
    return found


def test_all_that_the_release_offered_is_still_offered(tmp_path_factory):
    folders = map(tmp_path_factory.mktemp, ("released", "today"))
    with ThreadPoolExecutor() as pool:
        released, today = pool.map(survey, folders, (release.environment(), None))
    assert not (broken := released.broken_by(today)), "\n".join(broken)
    # An empty survey would pass, so each of its sources must have yielded something.
    assert not {
        "codedcache.make_plan()",
        "codedcache_client.Client.fetch()",
        "codedcache_client.RoundReport.link_bytes",
        "codedcache_server.ServerSettings(port) defaults to 8000",
        "$ codedcache serve -K VALUE",
        "$ codedcache client $CODEDCACHE_USER",
        "POST /v1/rounds body application/json.loss",
        "GET /v1/rounds/{number} 200 application/json.users[].sha256",
        "plan --json.codewords[][].packet",
        "round --json.ok",
    } - set(released.offers)


def breaks(add, before, after):
    surfaces = Surface(), Surface()
    for one, thing in zip(surfaces, (before, after), strict=True):
        add(one, thing)
    return Surface.broken_by(*surfaces)


@pytest.mark.parametrize(
    ("later", "said"),
    [
        (lambda a, b=1, c=2, *, d=3: 0, None),
        (lambda a: 0, "lost: f(b=)"),
        (lambda a, c=2, b=1: 0, "lost: f(b) at 1"),
        (lambda a, *, b=1: 0, "lost: f(b) at 1"),
        (lambda a, /, b=1: 0, "lost: f(a=)"),
        (lambda a, b=2: 0, "lost: f(b) defaults to 1"),
        (lambda a, b=1, *, c: 0, "now required: f() c"),
    ],
)
def test_a_changed_signature_is_noticed(later, said):
    found = breaks(lambda one, function: one.add_name("f", function), lambda a, b=1: 0, later)
    assert said in found if said else not found


def test_a_renamed_flag_and_a_lost_json_key_are_noticed():
    def add(one, function):
        app = typer.Typer(add_completion=False)
        app.command()(function)
        one.add_command("c", typer.main.get_command(app))

    assert "lost: c --old VALUE" in breaks(add, lambda old="": 0, lambda new="": 0)
    found = breaks(lambda one, value: one.add_document("d", value), [{"a": 1}], [{"b": 1}])
    assert "lost: d[].a" in found


def test_a_lost_or_newly_required_field_of_a_route_is_noticed():
    body = {"content": {"json": {"schema": {"$ref": "#/components/schemas/M"}}}}
    before = {
        "paths": {"/r": {"put": {"requestBody": body, "responses": {"200": body}}}},
        "components": {"schemas": {"M": {"properties": {"a": {}, "b": {}}}}},
    }
    after = copy.deepcopy(before)
    after["components"]["schemas"]["M"] = {"properties": {"b": {}}, "required": ["b"]}
    assert breaks(Surface.add_routes, before, after) == [
        "lost: PUT /r 200 json.a",
        "lost: PUT /r body json.a",
        "now required: PUT /r body json b",
    ]
