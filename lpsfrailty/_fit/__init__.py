"""The records of a fit, and the running and refusing that lead to one."""
