"""Train a small network behind the cleaner, on a real table in which some cells were spoiled.

The table is the Wisconsin diagnostic breast cancer data of Wolberg, Street and Mangasarian, which
come with scikit-learn. The network predicts a tumour's largest radius from 20 other measurements.
"""

import torch
from sklearn.datasets import load_breast_cancer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import crm_xp


def spoiled_table() -> tuple[TensorDataset, TensorDataset]:
    """The decimal point has slipped in 3% of the cells, and 1% are missing."""
    table = torch.asarray(load_breast_cancer().data, dtype=torch.float32)
    table = table[torch.randperm(len(table))]
    X, y, chance = table[:, :20], table[:, 20:21], torch.rand(len(table), 20)
    X = torch.where(chance < 0.03, 10 * X, torch.where(chance > 0.99, torch.nan, X))
    return TensorDataset(X[:400], y[:400]), TensorDataset(X[400:], y[400:])


class Standardize(nn.Module):
    """By the columns' medians and quartiles. A missing cell becomes its median."""

    def __init__(self, X: torch.Tensor) -> None:
        super().__init__()
        low, median, high = X.nanquantile(torch.tensor([0.25, 0.5, 0.75]), dim=0)
        self.register_buffer("median", median)
        self.register_buffer("spread", high - low)

    def forward(self, X: torch.Tensor) -> torch.Tensor:
        return ((X - self.median) / self.spread).nan_to_num()


def train(first: nn.Module, data: TensorDataset) -> nn.Module:
    layers = [Standardize(data.tensors[0]), nn.Linear(20, 32), nn.SiLU(), nn.Linear(32, 1)]
    network = nn.Sequential(first, *layers)
    optimizer = torch.optim.AdamW(network.parameters(), lr=0.03)
    for _ in range(60):
        for X, y in DataLoader(data, batch_size=100, shuffle=True):
            optimizer.zero_grad()
            nn.functional.huber_loss(network(X), y).backward()
            optimizer.step()
    return network.eval()


def main() -> dict[str, float]:
    torch.manual_seed(0)
    training, test = spoiled_table()
    cells = crm_xp.find_cells(training.tensors[0])
    print(cells)
    errors, (X, y) = {}, test.tensors
    for name, first in {"raw data": nn.Identity(), "cleaned data": crm_xp.to_torch(cells)}.items():
        network = train(first, training)  # The cleaner is part of it, and of its state_dict.
        errors[name] = float((network(X).detach() - y).square().mean().sqrt())
        print(f"Test error with {name}: {errors[name]:.2f}")
    return errors


if __name__ == "__main__":
    main()
