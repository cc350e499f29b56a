"""Running a pure algorithm: its options, its layout, compiled programs, devices and threads."""
