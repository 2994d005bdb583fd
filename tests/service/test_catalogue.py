"""`serve --models`."""

import json

import httpx

from service.api.examples import DEFINITIONS

TANK = DEFINITIONS["Your own model"]["model"]


def test_files_are_offered_as_they_are_now_and_broken_ones_reported(start, tmp_path):
    folder = tmp_path / "models"
    folder.mkdir()
    files = {
        "tank.json": json.dumps(TANK),
        "reactor.py": "from plant_models.built_in.cstr import build",
        "torn.toml": "[states",
        "script.py": "raise SystemExit",
        "twin.json": json.dumps(TANK),
        "twin.toml": "",
        "notes.txt": "",
        "../outside.json": json.dumps(TANK),
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    _, url = start("serve", "--port", "0", "--models", str(folder))
    with httpx.Client(base_url=f"{url}/v1", timeout=240, trust_env=False) as http:

        def create(id, model):
            return http.put(f"/estimators/{id}", json={"model": model}).json()

        listing = http.get("/models").json()
        assert [model["name"] for model in listing["models"]] == [
            "cstr",
            "column",
            "tclab",
            "tennessee_eastman",
            "reactor",
            "tank",
        ]
        assert [model["name"] for model in listing["broken"]] == ["script", "torn", "twin"]
        for model in listing["broken"]:
            problem = create("a", model["name"])
            assert (problem["code"], problem["detail"]) == ("invalid_model", model["reason"])
        for path in "../outside", "tank.json", str(folder / "tank.json"), "*":
            assert create("a", path)["code"] == "unknown_model"

        assert create("a", "tank")["time_unit"] == "s"
        for name in "tank.json", "new.json":
            (folder / name).write_text(json.dumps(TANK | {"time_unit": "h"}))
        assert create("b", "tank")["time_unit"] == create("c", "new")["time_unit"] == "h"
        assert http.get("/models").json()["models"][-1]["time_unit"] == "h"
        assert http.get("/estimators/a").json()["time_unit"] == "s"


def test_a_missing_folder_is_refused(asmhe, tmp_path):
    assert "Check --models" in asmhe("serve", "--port", 0, "--models", tmp_path / "absent", status=2).stderr
