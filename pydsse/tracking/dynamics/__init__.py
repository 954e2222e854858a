"""How loads diffuse and jump, and how that is learnt. It sees a filter only through `Scores`."""
