"""Clean corrupted sensor data, train a small network on it, and compare with the raw data."""

import torch
from torch import nn

import crm_xp


def sensor_data() -> tuple[torch.Tensor, ...]:
    """Simulated readings with faults in 4% of the cells, and a slightly curved response."""
    data = crm_xp.datasets.make_cellwise(
        4000,
        12,
        row_fraction=0,
        scattered=0.04,
        both_signs=True,
        structure="decaying",
        correlation=0.9,
        random_state=0,
    )
    y = data.y + 0.5 * data.X_clean[:, 0] * data.X_clean[:, 1]
    parts = data.X[:3000], y[:3000], data.X[3000:], y[3000:]
    return tuple(torch.as_tensor(part, dtype=torch.float32) for part in parts)


def train(X: torch.Tensor, y: torch.Tensor) -> nn.Module:
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(X.shape[1], 32), nn.SiLU(), nn.Linear(32, 1), nn.Flatten(0))
    optimizer = torch.optim.AdamW(network.parameters(), lr=0.03)
    for _ in range(600):
        optimizer.zero_grad()
        (network(X) - y).square().mean().backward()
        optimizer.step()
    return network


def main() -> dict[str, float]:
    X, y, X_test, y_test = sensor_data()
    cleaner = crm_xp.CellCleaner().fit(X)  # Tensors in, tensors out, on their device.
    tables = {
        "raw data": (X, X_test),
        "cleaned data": (cleaner.imputed_, cleaner.transform(X_test)),
    }
    errors = {}
    for name, (seen, new) in tables.items():
        network = train(seen, y)
        errors[name] = float((network(new).detach() - y_test).square().mean().sqrt())
    print(cleaner.result_)
    for name, error in errors.items():
        print(f"Test error with {name}: {error:.2f}")
    return errors


if __name__ == "__main__":
    main()
