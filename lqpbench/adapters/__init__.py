"""The layers under test, behind one protocol."""
