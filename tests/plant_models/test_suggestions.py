from plant_models.suggestions import did_you_mean


def test_nearest_name_whatever_the_case():
    assert did_you_mean("HORIZN", ["loss", "horizon"]) == ' Did you mean "horizon"?'


def test_names_that_differ_only_in_case():
    assert did_you_mean("Ts1", ["Ts", "ts"]) == ' Did you mean "Ts"?'


def test_short_list_when_nothing_is_near():
    assert did_you_mean("zzz", ["a", "b"]) == ' Choose from "a", "b".'
    assert did_you_mean("zzz", (f"T_{i}" for i in range(42))).endswith('"T_11" and 30 more.')


def test_nothing_to_suggest():
    assert did_you_mean("x", []) == ""
