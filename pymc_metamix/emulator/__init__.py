"""The face of the simulation, the kriging and the Ops: `Emulator` and `emulate`."""
