"""Continuing problems of several kinds, each small enough to solve exactly.

A draw numbers one combination of a step's independent events, whose chances are in `events`.
"""

import functools
from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Box
from scipy.stats import binom

from olq_torch.envs.built_in.simulated import Dynamics, Entries, at_most, positive_part


class SmallProblem(Dynamics):
    tops: ClassVar[list[int]]  # the largest value of each entry of the state
    actions: ClassVar[list[int]]
    events: ClassVar[tuple[Any, ...]]
    most_in_all: ClassVar[float] = np.inf

    def observation_space(self) -> Box:
        return Box(0, np.array(self.tops), dtype=np.int64)

    def action_sizes(self) -> list[int]:
        return self.actions

    def chances(self) -> np.ndarray:
        return functools.reduce(np.multiply.outer, map(np.array, self.events)).ravel()

    def draw(self, rng: np.random.Generator, size: Any = None) -> Any:
        return _thresholds(self).searchsorted(rng.random(size))

    def advance(self, state: Entries, action: Entries, draw: Any) -> tuple[Entries, Any]:
        happened = []
        for chances in reversed(self.events):
            draw, outcome = divmod(draw, len(chances))
            happened.insert(0, outcome)
        return self.respond(state, action, happened)

    def respond(self, state: Entries, action: Entries, happened: Entries) -> tuple[Entries, Any]:
        raise NotImplementedError


@functools.cache
def _thresholds(problem: SmallProblem) -> np.ndarray:
    return problem.chances()[:-1].cumsum()


def coin(chance: float) -> list[float]:
    return [1 - chance, chance]


def sales(most: int, chance: float) -> np.ndarray:
    return binom.pmf(np.arange(most + 1), most, chance)


def pick(values: list[float], place: Any) -> Any:
    return sum(value * (place == i) for i, value in enumerate(values))


class Routing(SmallProblem):
    """Send each job to one of three servers of unlike speeds, or turn it away at a price."""

    tops, actions = [15, 15, 15], [4]
    events = (coin(0.7), coin(0.45), coin(0.25), coin(0.1))

    def respond(self, state: Entries, action: Entries, happened: Entries) -> tuple[Entries, Any]:
        arrives, *finishes = happened
        joins = [arrives * (action[0] == i) * (x < 15) for i, x in enumerate(state)]
        queues = [positive_part(x - f) + j for x, f, j in zip(state, finishes, joins, strict=True)]
        return queues, sum(state) + 40 * (arrives - sum(joins))


class Repair(SmallProblem):
    """Four machines wear out. The action's bits say which to renew, for one call-out fee."""

    tops, actions = [7] * 4, [16]
    events = (coin(0.5), coin(0.4), coin(0.3), coin(0.2))

    def respond(self, state: Entries, action: Entries, happened: Entries) -> tuple[Entries, Any]:
        renewed = [action[0] // 2**i % 2 for i in range(4)]
        wear = [x * (1 - r) for x, r in zip(state, renewed, strict=True)]
        running = sum(0.1 * x * x + 25 * (x == 7) for x in wear)
        following = [at_most(x + worn, 7) for x, worn in zip(wear, happened, strict=True)]
        return following, running + 6 * sum(renewed) + 15 * (action[0] > 0)


class Perishable(SmallProblem):
    """Goods keep for three steps and take two to come. The oldest are sold first."""

    tops, actions = [9] * 4, [10]
    events = (sales(12, 1 / 3),)

    def respond(self, state: Entries, action: Entries, happened: Entries) -> tuple[Entries, Any]:
        (old, middling, fresh, coming), (demand,) = state, happened
        left = []
        for stock in (old, middling, fresh):
            left.append(positive_part(stock - demand))
            demand = positive_part(demand - stock)
        return [*left[1:], coming, action[0]], 7 * left[0] + 0.5 * sum(left[1:]) + 10 * demand


class Polling(SmallProblem):
    """One server, three lines, and a step lost on each move. Its place is a name."""

    tops, actions = [14, 14, 14, 2], [3]
    events = (coin(0.2), coin(0.15), coin(0.15), coin(0.8))

    def respond(self, state: Entries, action: Entries, happened: Entries) -> tuple[Entries, Any]:
        (*queues, place), (*arrivals, finishes), (wanted,) = state, happened, action
        served = [finishes * (place == i) * (wanted == i) for i in range(3)]
        grown = [positive_part(x - s) + a for x, s, a in zip(queues, served, arrivals, strict=True)]
        lost = sum(x > 14 for x in grown)
        cost = queues[0] + 4 * queues[1] + 2 * queues[2] + 2 * (wanted != place) + 50 * lost
        return [*(at_most(x, 14) for x in grown), wanted], cost


class Tandem(SmallProblem):
    """Two stations in a row, each run at one of four speeds. Speed costs its square."""

    tops, actions = [40, 40], [4, 4]
    events = (coin(0.45), [0.25] * 4, [0.25] * 4)

    def respond(self, state: Entries, action: Entries, happened: Entries) -> tuple[Entries, Any]:
        (x1, x2), (speed_1, speed_2), (arrives, need_1, need_2) = state, action, happened
        moved, done = (need_1 < speed_1) * (x1 > 0) * (x2 < 40), (need_2 < speed_2) * (x2 > 0)
        cost = x1 + 2 * x2 + 2 * (speed_1**2 + speed_2**2) + 100 * arrives * (x1 == 40)
        return [at_most(x1 - moved + arrives, 40), x2 + moved - done], cost


class Battery(SmallProblem):
    """Buy power when it is cheap. The hour is a number, and the market's mood a name."""

    tops, actions = [20, 11, 5], [7]
    events = ([0.8, 0.1, 0.1], sales(4, 0.5))

    def respond(self, state: Entries, action: Entries, happened: Entries) -> tuple[Entries, Any]:
        (charge, hour, mood), (change, load) = state, happened
        price = pick([3, 9, 1, 6, 2, 4], mood) + abs(hour - 6)
        wanted = charge + action[0] - load
        mood = (mood + pick([0, 1, 4], change)) % 6
        cost = price * action[0] + 0.3 * action[0] ** 2 + 25 * positive_part(-wanted)
        return [at_most(positive_part(wanted), 20), (hour + 1) % 12, mood], cost


class Trucks(SmallProblem):
    """Two products come on one truck, in pallets of four. A trip has a fixed cost."""

    tops, actions = [39, 39], [4, 4]
    events = (sales(6, 0.4), sales(4, 0.35))

    def respond(self, state: Entries, action: Entries, happened: Entries) -> tuple[Entries, Any]:
        stocks = zip(state, action, happened, strict=True)
        left = [at_most(x + 4 * pallets, 39) - demand for x, pallets, demand in stocks]
        cost = sum(0.5 * positive_part(x) + 12 * positive_part(-x) for x in left)
        return list(map(positive_part, left)), cost + 20 * (sum(action) > 0) + sum(action)


class Beds(SmallProblem):
    """A ward of 24 beds admits or refuses three kinds of patient, who stay for unlike times."""

    tops, actions, most_in_all = [24] * 3, [8], 24
    events = ([1 / 120] * 120,)

    def respond(self, state: Entries, action: Entries, happened: Entries) -> tuple[Entries, Any]:
        (point,), following, cost = happened, [], 0
        for kind, (first, loss, pace) in enumerate([(0, 10, 1), (16, 3, 2), (32, 2, 1)]):
            comes = (first <= point) * (point < first + 16)
            enters = comes * (action[0] // 2**kind % 2) * (sum(state) < 24)
            start = 48 + sum(state[:kind]) + (kind == 2) * state[1]
            leaves = (start <= point) * (point < start + pace * state[kind])
            following.append(state[kind] + enters - leaves)
            cost = cost + loss * (comes - enters)
        return following, cost


class Flexible(SmallProblem):
    """Two lines with a server each. The second server may help at the first line, more slowly."""

    tops, actions = [50, 50], [2]
    events = (coin(0.4), coin(0.15), coin(0.33), [0.5, 0.25, 0.25])

    def respond(self, state: Entries, action: Entries, happened: Entries) -> tuple[Entries, Any]:
        (x1, x2), (helps,), (comes_1, comes_2, own, effort) = state, action, happened
        x1 = positive_part(x1 - own - helps * (effort == 2)) + comes_1
        x2 = positive_part(x2 - (1 - helps) * (effort > 0)) + comes_2
        cost = 3 * state[0] + state[1] + 200 * (x1 > 50) + 200 * (x2 > 50)
        return [at_most(x1, 50), at_most(x2, 50)], cost


class Lots(SmallProblem):
    """One machine makes three products to stock. Changing over takes a step, and has a cost."""

    tops, actions = [14, 14, 14, 2], [4]
    events = (sales(2, 0.25), sales(2, 0.2), sales(2, 0.15))

    def respond(self, state: Entries, action: Entries, happened: Entries) -> tuple[Entries, Any]:
        (*stocks, ready), (wanted,) = state, action
        changes = (wanted < 3) * (wanted != ready)
        made = [2 * (wanted == i) * (ready == i) for i in range(3)]
        left = [
            at_most(x + y, 14) - sold for x, y, sold in zip(stocks, made, happened, strict=True)
        ]
        cost = sum(0.2 * positive_part(x) + 12 * positive_part(-x) for x in left) + 4 * changes
        return [*map(positive_part, left), ready + changes * (wanted - ready)], cost


class Servers(SmallProblem):
    """Servers cost power while they are on, and take time to start. Stop one, or start up to 3."""

    tops, actions = [45, 8, 3], [5]
    events = (sales(4, 0.3), coin(0.3), [0.125] * 8)

    def respond(self, state: Entries, action: Entries, happened: Entries) -> tuple[Entries, Any]:
        (jobs, on, starting), (change,), (comes, warms, luck) = state, action, happened
        on = positive_part(on - (change == 0))
        started = at_most(starting + positive_part(change - 1), 3) - starting
        ready = warms * (starting > 0)
        jobs = jobs - (2 * (on - positive_part(on - jobs)) + luck) // 8 + comes
        cost = 0.5 * state[0] + on + starting + 4 * started + 30 * positive_part(jobs - 45)
        return [at_most(jobs, 45), at_most(on + ready, 8), starting + started - ready], cost


class Echelons(SmallProblem):
    """A depot buys in lots of three, and ships to a shop. Each takes a step."""

    tops, actions = [15, 15, 3, 3], [4, 4]
    events = (sales(8, 0.25),)

    def respond(self, state: Entries, action: Entries, happened: Entries) -> tuple[Entries, Any]:
        (depot, shop, bought, shipped), (buy, ship), (demand,) = state, action, happened
        depot = at_most(depot + 3 * bought, 15)
        ship = ship - positive_part(ship - depot)
        left = at_most(shop + shipped, 15) - demand
        cost = 0.3 * depot + positive_part(left) + 9 * positive_part(-left) + 5 * (buy > 0)
        return [depot - ship, positive_part(left), buy, ship], cost + 0.5 * buy


class Crew(SmallProblem):
    """Three groups of ten machines fail at random. Each of two fitters picks a group."""

    tops, actions = [10] * 3, [3, 3]
    events = ([1 / 160] * 160,)

    def respond(self, state: Entries, action: Entries, happened: Entries) -> tuple[Entries, Any]:
        (point,), following, cost = happened, [], 0
        groups = [(0, 1, 30, 10, 2), (10, 2, 20, 40, 1), (30, 3, 50, 25, 1.5)]
        for i, (first, wear, skill_1, skill_2, loss) in enumerate(groups):
            down = state[i]
            fails = (first <= point) * (point < first + wear * (10 - down))
            mends = (action[0] == i) * (point >= 60) * (point < 60 + skill_1)
            mends = mends + (action[1] == i) * (point >= 110) * (point < 110 + skill_2)
            following.append(positive_part(down + fails - mends))
            cost = cost + loss * down + 2 * positive_part(down - 4)
        return following, cost


class Links(SmallProblem):
    """Calls need link 1, link 2 or both, and each link has 16 lines. Admit or refuse each kind."""

    tops, actions = [16] * 3, [8]
    events = ([1 / 84] * 84,)

    def respond(self, state: Entries, action: Entries, happened: Entries) -> tuple[Entries, Any]:
        (point,), following, cost = happened, [], 0
        free = [state[i] + state[2] < 16 for i in range(2)]
        for kind, (loss, fits) in enumerate([(6, free[0]), (1, free[1]), (4, free[0] * free[1])]):
            comes = point // 12 == kind
            enters = comes * (action[0] // 2**kind % 2) * fits
            leaves = (36 + 16 * kind <= point) * (point < 36 + 16 * kind + state[kind])
            following.append(state[kind] + enters - leaves)
            cost = cost + loss * (1 * comes - enters)
        return following, cost
