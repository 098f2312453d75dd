"""A real S3 client and a real HTTP client, against servers on loopback that fail at times."""

import io
import threading
from contextlib import contextmanager

import pandas as pd
import pytest
import s3fs
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response

import dsub
from dsub.data.files import retrying
from dsub.results.predict.file import write_predictions
from tests.support import simulate

TABLE = simulate(rows=500)


@contextmanager
def served(application):
    """The address, and a list of the statuses with which to answer next. None is no fault."""
    faults = []

    def shaky(environment, start):
        if faults and (status := faults.pop(0)):
            environment["wsgi.input"].read(int(environment.get("CONTENT_LENGTH") or 0))
            return Response(status=status)(environment, start)
        return application(environment, start)

    server = make_server("127.0.0.1", 0, shaky, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.port}", faults
    finally:
        server.shutdown()


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(retrying, "WAITS", (0,) * 5)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")


@pytest.fixture
def s3():
    with served(DomainDispatcherApplication(create_backend_app)) as (address, faults):
        options = {"endpoint_url": address, "key": "dummy", "secret": "dummy"}
        options["config_kwargs"] = {"retries": {"total_max_attempts": 1}}
        store = s3fs.S3FileSystem(**options)
        store.call_s3("create_bucket", Bucket="shop")

        def put(key, content=b""):
            store.call_s3("put_object", Bucket="shop", Key=key, Body=content)

        yield put, options, faults


def fit(data, options=None):
    return dsub.fit("b ~ a", data, storage_options=options).compute()


def test_keys_that_mark_folders_are_no_files(s3):
    put, options, _ = s3
    for key in ("m", "m/", "m/k=1", "m/k=1/", "m/k=2/", "m/k=3", "m/k=4.parquet", "m/spare"):
        put(key)
    for key in ("m/k=1/p.parquet", "m/k=4.parquet/p.parquet"):
        put(key, TABLE.to_parquet())
    for path in ("m", "m/", "m/*", "m/*/*", "m/**/*.parquet"):
        found = fit(f"s3://shop/{path}", options)
        assert (found.nobs, found.warnings) == (1000, [])


def test_a_folder_of_a_delta_table_is_refused(s3):
    put, options, _ = s3
    put("d/_delta_log/0.json", b"{}")
    put("d/k=1/p.parquet", TABLE.to_parquet())
    for path in ("d/k=1", "d/*/*.parquet", "d/k=1/p.parquet"):
        with pytest.raises(dsub.DsubError, match="Delta"):
            fit(f"s3://shop/{path}", options)


def test_names_with_brackets_are_read_and_written_through_faults(s3):
    put, options, faults = s3
    put("b[12]/t[12].parquet", TABLE.to_parquet())
    put("b1/t1.parquet", TABLE[:50].to_parquet())
    faults += [500, None, 503, None, None, None] * 200
    assert fit("s3://shop/b[12]/t[12].parquet", options).nobs == 500
    faults[:] = ([503] + [None] * 6) * 200
    found = fit("s3://shop/b[12]/*.parquet", options)
    frame = found.predict("s3://shop/b[12]", keep=[], storage_options=options)
    write_predictions(frame, "s3://shop/o[1]/p[1].csv", options).compute()
    faults.clear()
    store = s3fs.S3FileSystem(**options)
    assert store.find("shop/o[1]") == ["shop/o[1]/p[1].csv"]
    written = pd.read_csv(io.BytesIO(store.cat_file("shop/o[1]/p[1].csv")))
    assert written.prediction.to_numpy() == pytest.approx(found.predict(TABLE).to_numpy())


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_web_server_that_is_busy_is_asked_again(form):
    content = TABLE.to_csv(index=False).encode() if form == "csv" else TABLE.to_parquet()

    @Request.application
    def file(request):
        return Response(content).make_conditional(request, True, len(content))

    with served(file) as (address, faults):
        faults += ([503, 500] + [None] * 3) * 200
        assert fit(f"{address}/t.{form}").nobs == 500
        faults[:] = [503] * 200
        with pytest.raises(dsub.DsubError, match=rf"cannot open .*t\.{form}: 503"):
            fit(f"{address}/t.{form}")
        faults[:] = [404] * 200
        with pytest.raises(dsub.DsubError, match="no file or folder"):
            fit(f"{address}/t.{form}")
