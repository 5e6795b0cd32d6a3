"""How well each atom tells classes apart. Knows classes, not sleep."""
