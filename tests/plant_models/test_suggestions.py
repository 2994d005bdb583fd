from plant_models.suggestions import did_you_mean


def test_nearest_name_whatever_the_case():
    assert did_you_mean("HORIZN", ["loss", "horizon"]) == ' Did you mean "horizon"?'


def test_names_that_differ_only_in_case():
    assert did_you_mean("Ts1", ["Ts", "ts"]) == ' Did you mean "Ts"?'


def test_all_names_when_nothing_is_near():
    assert did_you_mean("zzz", ["a", "b"]) == ' Choose from "a", "b".'
    assert did_you_mean("zzz", (f"T_{i}" for i in range(42))).count("T_") == 42


def test_the_nearest_of_very_many():
    names = [f"T_{i}" for i in range(200)] + ["zeta_factor"]
    assert did_you_mean("zzz", names).startswith(' The nearest of the 201 choices are "zeta_factor", ')


def test_nothing_to_suggest():
    assert did_you_mean("x", []) == ""
