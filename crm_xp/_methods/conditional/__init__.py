"""The conditional method: each cell is judged by what the rest of its row predicts."""
