"""Clean corrupted sensor data, train a small network on it, and compare with the raw data."""

import torch
from torch import nn

import crm_xp


def sensor_data() -> tuple[torch.Tensor, ...]:
    """Simulated readings with faults in a fifth of the rows, and a slightly curved response."""
    data = crm_xp.datasets.make_cellwise(
        4000, 12, row_fraction=0.2, y_outliers=0.03, structure="decaying", random_state=0
    )
    y = data.y + 0.5 * data.X_clean[:, 0] * data.X_clean[:, 1]
    test = ~data.y_outliers[3000:]
    parts = data.X[:3000], y[:3000], data.X_clean[3000:][test], y[3000:][test]
    return tuple(torch.as_tensor(part, dtype=torch.float32) for part in parts)


def train(X: torch.Tensor, y: torch.Tensor, weights: torch.Tensor) -> nn.Module:
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(X.shape[1], 32), nn.SiLU(), nn.Linear(32, 1), nn.Flatten(0))
    optimizer = torch.optim.AdamW(network.parameters(), lr=0.03)
    for _ in range(600):
        optimizer.zero_grad()
        (weights * (network(X) - y) ** 2).mean().backward()
        optimizer.step()
    return network


def main() -> dict[str, float]:
    X, y, X_test, y_test = sensor_data()
    fit = crm_xp.crm(X, y)  # Tensors in, tensors out.
    networks = {
        "raw data": train(X, y, torch.ones_like(y)),
        "imputed data, case weights": train(fit.imputed, y, fit.weights),
    }
    with torch.no_grad():
        errors = {
            name: float((net(X_test) - y_test).square().mean().sqrt())
            for name, net in networks.items()
        }
    print(fit)
    for name, error in errors.items():
        print(f"Test error, trained on {name}: {error:.2f}")
    return errors


if __name__ == "__main__":
    main()
