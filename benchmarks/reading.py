"""The time and memory that reading a log takes, against its length: python -m benchmarks.reading"""

import resource
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime, timedelta
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

from plant_models import load_model
from service.files.reading.log import read_log
from service.files.reading.options import ReadOptions
from service.files.reading.source import Source

START = datetime(2030, 1, 13)
FORMS = {
    "numbers, commas": ("time,T1,T2,Q1,Q2", lambda k: f"{k},{20 + k % 997 / 100:.2f},21.5,50,0"),
    "day-first dates, decimal commas": (
        "time;T1;T2;Q1;Q2",
        lambda k: f"{START + timedelta(seconds=k):%d/%m/%Y %H:%M:%S};20,{k % 97};21,5;50;0",
    ),
}


def measure(path: Path) -> tuple[float, float, float]:
    """Seconds to the first sample and to the last, and the peak memory in MB."""
    model, started = load_model("tclab"), perf_counter()
    samples = read_log(Source.of_file(path, print), model, ReadOptions())
    next(samples)
    first = perf_counter() - started
    for _ in samples:
        pass
    return first, perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    print("| log | rows | first sample | all | peak memory |\n|---|---|---|---|---|")
    with TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        for form, (header, row) in FORMS.items():
            for rows in 100_000, 1_000_000:
                with path.open("w") as file:
                    print(header, file=file)
                    file.writelines(row(k) + "\n" for k in range(rows))
                with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
                    first, whole, memory = fresh.submit(measure, path).result()
                print(f"| {form} | {rows:,} | {first * 1e3:.0f} ms | {whole:.2f} s | {memory:.1f} MB |")


if __name__ == "__main__":
    main()
