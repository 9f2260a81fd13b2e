import os
import subprocess
import sys

import pytest

from serving import FIXED, Service, as_rows

# Routes below a model are aimed at one that exists, or nearly every answer would be a 404.
# Drawing random specs and grids takes most of a minute, so those come from the coverage phase alone.
CONFIG = """
[[operations]]
include-name = ["PUT /v1/models/{name}", "PUT /v1/models/{name}/grids/{grid}", "PUT /v1/studies/{name}"]
phases = { fuzzing.enabled = false, stateful.enabled = false }

[[operations]]
include-name = "DELETE /v1/models/{name}"
parameters = { "path.name" = "spare" }

[[operations]]
include-path-regex = "^/v1/models/[{]name[}]/"
parameters = { "path.name" = "m" }

[[operations]]
include-path-regex = "^/v1/studies/[{]name[}]/"
parameters = { "path.name" = "s", "query.count" = 2 }

[[operations]]
include-name = "DELETE /v1/studies/{name}"
parameters = { "path.name" = "spare" }

[[operations]]
include-path = "/v1/models/{name}/events"
parameters = { "path.name" = "m", "query.seconds" = 0 }
"""


@pytest.mark.long
def test_schemathesis_finds_nothing(tmp_path, rng):
    """All checks but `positive_data_acceptance`: which keys a row needs depends on its model, and
    whether a spec makes sense on how its keys relate, so no schema can promise acceptance.
    """
    (tmp_path / "schemathesis.toml").write_text(CONFIG)
    studies = {name: {"space": {"x": {"low": 0, "high": 1}}} for name in ("s", "spare")}
    config = {"models": {"m": FIXED, "spare": FIXED}, "studies": studies, "limits": {"grid_nodes": 1000}}
    with Service(tmp_path, config=config) as service:
        service.call("POST", "/v1/models/m/observations", as_rows(rng.random((30, 2)), rng.normal(size=30)))
        options = "--checks all --exclude-checks positive_data_acceptance --seed 1 --max-examples 5 --max-redirects 0"
        done = subprocess.run(
            [sys.executable, "-m", "schemathesis.cli", "run", f"{service.url}/openapi.json", *options.split()],
            cwd=tmp_path,
            env=os.environ | {"NO_PROXY": "*", "no_proxy": "*"},
            capture_output=True,
            encoding="utf-8",
            timeout=200,
        )
        print(done.stdout)
        assert done.returncode == 0, done.stdout + done.stderr
        assert "Unresolvable references" not in done.stdout
        assert 'route="/v1/models/{name}/predict",status="200"' in service.http.get("/metrics").text
    assert "Traceback" not in service.messages.read_text()
