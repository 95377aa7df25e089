"""The mathematics: placements, plans, the checker and the XOR codec."""
