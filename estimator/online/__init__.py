"""At a sample: correct the outlook, with no solve of the window."""
