"""The speed and the accuracy of single estimates."""
