import torch

from nbtorch.optim.lmqn import LMQN1


def rosenbrock_iterations(direction: str) -> int:
    """Iterations from (-1.2, 1) until the squared move is under 1e-3 and the squared gradient under 1e-7."""
    point = torch.tensor([-1.2, 1.0], dtype=torch.float64, requires_grad=True)
    optimizer = LMQN1([point], direction)

    def loss() -> torch.Tensor:
        optimizer.zero_grad()
        value = 100 * (point[1] - point[0] ** 2) ** 2 + (1 - point[0]) ** 2
        value.backward()
        return value

    for iteration in range(1, 20_000):
        before = point.detach().clone()
        optimizer.step(loss)
        gradient = (loss(), point.grad)[1]
        if (point - before).square().sum() < 1e-3 and gradient.square().sum() < 1e-7:
            return iteration
    raise RuntimeError(f"{direction} did not converge.")
