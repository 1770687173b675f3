"""The queueing and inventory benchmarks, by group, each with the least cost that is known."""

from dataclasses import replace

from deep.benchmarks import small_problems as small
from deep.benchmarks.clinic import Clinic, Counter
from deep.benchmarks.problems import Problem
from deep.benchmarks.products import Products
from olq_torch.envs.built_in.criss_cross import CrissCross
from olq_torch.envs.built_in.dual_sourcing import DualSourcing
from olq_torch.envs.built_in.lost_sales import LostSales
from olq_torch.envs.built_in.reentrant import Reentrant

# `optima.py` computes the optima down to dual sourcing's. They agree with those published.
TUNED_ON = {
    small.Routing: 4.5855,
    small.Repair: 5.4254,
    small.Perishable: 3.1957,
    small.Polling: 5.0654,
    small.Tandem: 21.0843,
    small.Battery: 12.3358,
    small.Beds: 0.49132,
    small.Crew: 3.5606,
    small.Links: 0.56028,
}
HELD_OUT = {
    small.Trucks: 11.2160,
    small.Flexible: 8.3404,
    small.Lots: 3.0039,
    small.Servers: 8.4490,
    small.Echelons: 5.9911,
}
CLINIC, COUNTER = 3.6556, 5.172
CRISS_CROSS = {  # Dai and Gluzman's regimes: the arrival rate, server 2's rate and the optimum
    "imbalanced-medium": (0.6, 1.5, 2.0836),
    "balanced-medium": (0.6, 1.0, 2.8288),
    "imbalanced-heavy": (0.9, 1.5, 9.970),
    "balanced-heavy": (0.9, 1.0, 15.228),
}
DUAL_SOURCING = {  # the instances of Böttcher, Asikis and Fragkos, by lead time and fast cost
    2: {5: 16.7698, 10: 19.7333, 20: 23.0714},
    3: {5: 16.8767, 10: 20.3411, 20: 24.3356},
}
LONG_LEAD = {  # the costs of Deep Controlled Learning (Temizoz et al.), by penalty and lead time
    4: {6: 4.872, 8: 4.951, 10: 5.019},
    19: {6: 9.648, 8: 10.175, 10: 10.574},
}
ZIPKIN = {  # Zipkin's optima, by demand and penalty, at lead times 2 and 4
    "poisson": {4: (4.40, 4.73), 9: (6.09, 6.84), 19: (7.66, 8.89), 39: (9.11, 10.79)},
    "geometric": {4: (10.24, 10.61), 9: (15.50, 16.58), 19: (20.89, 22.95), 39: (26.21, 29.36)},
}


def criss_cross(regime: str, declaration: str | None = None) -> Problem:
    arrival_rate, service_rate, optimum = CRISS_CROSS[regime]
    recipe = CrissCross(arrival_rate=arrival_rate, service_rate=service_rate)
    steps, copies = (10**7, 256) if regime.endswith("heavy") else (10**6, 64)
    name = f"{regime}-{declaration}" if declaration else regime
    return Problem(name, recipe, optimum, steps, copies, declaration)


def dual_sourcing(lead_time: int, fast_cost: int) -> Problem:
    recipe = DualSourcing(lead_time=lead_time, fast_cost=fast_cost)
    optimum = DUAL_SOURCING[lead_time][fast_cost]
    return Problem(f"dual-l{lead_time}-c{fast_cost}", recipe, optimum, 2 * 10**6, 64)


def long_lead(penalty: int, lead_time: int) -> Problem:
    # At the default cap on stock, the deliveries that are lost would save up to 0.15%.
    recipe = LostSales(penalty=penalty, lead_time=lead_time, max_stock=60)
    name, best = f"lost-p{penalty}-l{lead_time}", LONG_LEAD[penalty][lead_time]
    return Problem(name, recipe, best, 3 * 10**6, 64, scoring_steps=2**23)


def zipkin(distribution: str, penalty: int, lead_time: int, optimum: float) -> Problem:
    recipe = LostSales(distribution=distribution, penalty=penalty, lead_time=lead_time)
    return Problem(f"{distribution}-p{penalty}-l{lead_time}", recipe, optimum, 500_000, 16)


def products(name: str, count: int, has_backlogs: bool = False) -> Problem:
    recipe = Products(demands=(5, 8, 3, 10, 6, 4, 7, 9)[:count], has_backlogs=has_backlogs)
    return Problem(name, recipe, recipe.least_cost(), 400_000, 16, scoring_steps=2**20)


def reentrant(name: str, stations: int) -> Problem:
    """It takes tens of thousands of steps to fill, so it is scored on few, long copies."""
    recipe = Reentrant(stations=stations)
    return Problem(name, recipe, None, 2 * 10**7, 256, scoring_steps=2**25, scoring_copies=64)


def small_problems(optima: dict[type, float]) -> list[Problem]:
    return [Problem(kind.__name__.lower(), kind(), x, 500_000, 16) for kind, x in optima.items()]


GROUPS = {
    "small": small_problems(TUNED_ON),
    "held-out": small_problems(HELD_OUT),
    "clinic": [Problem("clinic", Clinic(), CLINIC, 50_000, 1, "unbounded float")],
    "counter": [Problem("counter", Counter(), COUNTER, 20_000, 1, "unbounded float")],
    "medium": [criss_cross("imbalanced-medium"), criss_cross("balanced-medium")],
    # The environment's own declaration, whole numbers in Box(0, inf), is the fifth.
    "declarations": [
        criss_cross("balanced-medium", declaration)
        for declaration in ("integer", "multi-discrete", "float", "scaled")
    ],
    "heavy": [criss_cross("imbalanced-heavy"), criss_cross("balanced-heavy")],
    "dual-sourcing": [dual_sourcing(x, cost) for x in DUAL_SOURCING for cost in DUAL_SOURCING[x]],
    "one-copy": [replace(dual_sourcing(2, 10), name="dual-one-copy", steps=200_000, copies=1)],
    "long-lead": [long_lead(penalty, x) for penalty in LONG_LEAD for x in LONG_LEAD[penalty]],
    "reentrant": [reentrant("six-classes", 2), reentrant("twelve-classes", 4)],
    "products": [
        products("one-product", 1),
        products("five-products", 5),
        products("eight-products", 8, True),
    ],
    "zipkin": [
        zipkin(distribution, penalty, lead_time, optimum)
        for distribution, by_penalty in ZIPKIN.items()
        for penalty, optima in by_penalty.items()
        for lead_time, optimum in zip((2, 4), optima, strict=True)
    ],
}
TASKS = {problem.name: problem for group in GROUPS.values() for problem in group}
