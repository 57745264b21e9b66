"""Running a kernel on several devices, and in several processes."""
