"""Problems with rows as linear programs, and HiGHS, which solves those in a process of its own."""
