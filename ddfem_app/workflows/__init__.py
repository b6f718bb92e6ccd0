"""Whatever runs several solves, or picks the settings for one."""
