"""A street of houses learns to heat ahead of the weather. Each starts from its own thermostat."""

import numpy as np
from matplotlib.figure import Figure

from torchfleet import AdaptiveLQG

HOUSES, DAY, DAYS = 12, 48, 10  # a step is half an hour
rng = np.random.default_rng(0)
leak, power = rng.uniform(0.8, 1.2, (2, HOUSES, 1)) * [[[0.03]], [[1.2]]]
hours = np.arange((DAYS + 1) * DAY) / 2
outdoors = 4 - 5 * np.cos(hours / 24 * 2 * np.pi) + rng.normal(0, 0.25, len(hours)).cumsum()
noise = rng.normal(0, 0.02, (DAYS * DAY, HOUSES, 1))


class Thermostat:
    """A PI loop, for a boiler that gives between none and all of its power."""

    integral = 0.35

    def __call__(self, error):
        self.integral = np.clip(self.integral - 0.01 * np.asarray(error), 0, 1)
        return np.clip(self.integral - 0.2 * np.asarray(error), 0, 1)


def run(controller=None):
    """(steps, HOUSES) the rooms' temperatures. The radiators lag, and nobody measures them."""
    room, radiator, thermostat, rooms = np.full((HOUSES, 1), 20.0), 0.35, Thermostat(), []
    for t in range(DAYS * DAY):
        forecast = np.tile(outdoors[t : t + 12, None], (HOUSES, 1, 1))
        u = controller.act(room, [20.0], forecast).numpy() if controller else thermostat(room - 20)
        after = room + leak * (outdoors[t] - room) + power * radiator + noise[t]
        if controller:
            controller.observe(room, u, after)
        room, radiator = after, radiator + 0.3 * (u - radiator)
        rooms.append(room[:, 0])
    return np.array(rooms)


if __name__ == "__main__":
    declared = {"input_limits": (0, 1), "move_cost": 0.3, "disturbances": 1}
    learned = run(AdaptiveLQG(Thermostat(), [[1.0]], [[0.01]], agents=HOUSES, **declared))
    alone, days = run(), hours[: DAYS * DAY] / 24

    figure = Figure(figsize=(9, 4), layout="constrained")
    weather, inside = figure.subplots(2, sharex=True, height_ratios=(1, 2))
    weather.plot(days, outdoors[: len(days)], "k", linewidth=1)
    inside.plot(days, alone, "0.75", linewidth=0.6)[0].set_label("thermostats")
    inside.plot(days, learned, "C0", linewidth=0.6)[0].set_label("learning, with a forecast")
    weather.set(ylabel="outdoors (°C)")
    inside.set(xlabel="day", ylabel="rooms (°C)")
    inside.legend(loc="lower right", ncols=2)
    figure.savefig("street.png", dpi=110)
    before, after = (np.sqrt(np.mean((rooms[-3 * DAY :] - 20) ** 2)) for rooms in (alone, learned))
    print(f"error in the last three days: {before:.3f} °C on thermostats, {after:.3f} °C learned")
