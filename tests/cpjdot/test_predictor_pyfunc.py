from types import SimpleNamespace

from cpjdot.predictor_pyfunc import _take_over_csv_parsing


def test_a_server_whose_csv_parser_has_moved_draws_a_warning(caplog):
    server = SimpleNamespace(parse_csv_input=int)
    _take_over_csv_parsing(server)
    assert server.parse_csv_input(csv_input="007", schema=None) == "007" and not caplog.text
    _take_over_csv_parsing(SimpleNamespace())
    assert "Send JSON" in caplog.text
