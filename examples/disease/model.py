"""A childhood disease whose transmission follows the seasons. README.md gives the sources."""

from asmhe import Model

POPULATION = 3_249_440
SEASONS = 26
PERIOD = 365 / SEASONS  # days
RECOVERY = 1 / 14  # per day
NOISE_WEIGHT = 0.995  # in the sum of squares, as is the next
REPORT_WEIGHT = 0.005


def build() -> Model:
    model = Model("disease", time_unit="d")
    susceptible = model.state("S", initial=250_000, min=0, max=POPULATION)
    infectious = model.state("I", initial=355, min=0, max=POPULATION)
    # The log sets these to 0 in turn, before its reading. So the other then holds one period's cases.
    counters = [model.state(f"cases_{number}", initial_sd=0) for number in range(2)]

    season = model.input("season", default=1)
    births = model.input("births_per_day")
    share = model.input("reporting_fraction")
    noise = model.input("noise", sd=NOISE_WEIGHT**-0.5, description="Logged as 0, so all of it is error")
    betas = [
        model.parameter(f"beta_{number}", value=1, estimate=True, min=0.01, max=5, unit="1/d")
        for number in range(1, SEASONS + 1)
    ]

    beta = sum(each * (season == number) for number, each in enumerate(betas, 1))
    new_cases = beta * susceptible * infectious / POPULATION + noise
    model.derivative(susceptible, births - new_cases)
    model.derivative(infectious, new_cases - RECOVERY * infectious)
    for counter in counters:
        model.derivative(counter, new_cases)
    model.sensor("reported_cases", share * sum(counters), sd=REPORT_WEIGHT**-0.5)
    model.constraint("mean_beta", sum(betas) / SEASONS, min=0.75, max=1.5)
    model.settings = {"sample_time": PERIOD}
    return model
