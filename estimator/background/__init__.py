"""Between samples: solve the window, and look ahead to the next one."""
