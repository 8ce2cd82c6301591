"""Balance MuJoCo pendulums of different masses under random pushes. Needs the `gym` extra."""

import gymnasium as gym
import mujoco
import numpy as np

from torchfleet import AdaptiveLQR, run_gym

Q, R = np.diag([1.0, 10.0, 0.1, 0.1]), np.array([[0.1]])
K0 = np.array([[0.05, 3.0, 0.15, 0.6]])  # balances every pendulum, but lets its cart wander


class Pushed(gym.Wrapper):
    """Random masses, a random push on the cart and the pole at each step, and the LQR cost."""

    def __init__(self, seed):
        super().__init__(gym.make("InvertedPendulum-v5"))
        self.rng, plant = np.random.default_rng(seed), self.unwrapped
        scale = self.rng.uniform(0.6, 1.4, 3)
        plant.model.body_mass[:] *= scale
        plant.model.body_inertia[:] *= scale[:, None]
        mujoco.mj_setConst(plant.model, plant.data)

    def step(self, u):
        self.unwrapped.data.qfrc_applied[:] = self.rng.normal(0, [5.0, 0.5])
        x, _, fell, timed_out, info = self.env.step(u)
        return x, -(x @ Q @ x + u @ R @ u), fell, timed_out, info


def pendulums(agents, seed=0):
    return gym.vector.SyncVectorEnv([lambda h=h: Pushed([seed, h]) for h in range(agents)])


if __name__ == "__main__":
    controller = AdaptiveLQR(np.stack([K0] * 10), Q, R, input_limits=3.0)
    cost = -run_gym(pendulums(10), controller, steps=400)
    print(f"cost per step: {cost[:, :200].mean():.4f} at first, {cost[:, 200:].mean():.4f} later")
