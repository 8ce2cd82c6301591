"""Parts for a controller that knows its dynamics."""

import torch

from torchfleet.control import BalancedSchedule, Estimate, Learner


class Told(Learner):
    def __init__(self, weights):
        self.weights = weights

    def observe(self, data):
        pass

    def refit(self):
        return Estimate(self.weights)


class Still(BalancedSchedule):
    def exploration(self, epoch, design, learned):
        return torch.zeros(len(learned), *self.setup.R.shape[1:])
