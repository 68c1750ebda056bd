"""What the classification of a growing set keeps and decides. Nothing here imports Scipion."""
