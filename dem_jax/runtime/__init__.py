"""Running a pure algorithm: its options, the layout, size classes, compiled programs, devices and threads."""
