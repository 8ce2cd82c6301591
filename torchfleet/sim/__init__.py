"""What is true: plants, rollouts and regret."""
