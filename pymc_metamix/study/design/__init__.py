"""Where to run the simulator, and how far the emulator can be trusted."""
