"""One grid, solved by finite differences or the linear programme. It needs no DOLFINx."""
